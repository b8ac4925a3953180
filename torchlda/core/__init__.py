"""What every layer shares: errors, files, records, complex numbers, random draws and linear algebra."""
