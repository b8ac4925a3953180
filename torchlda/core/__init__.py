"""What every layer shares: errors, files, records, random draws and linear algebra."""
