"""Filters, smoothers and samplers, and the driver that loops over them."""
