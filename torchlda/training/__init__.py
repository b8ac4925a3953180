"""Lightning modules that train a flow, from fields or through a filter."""
