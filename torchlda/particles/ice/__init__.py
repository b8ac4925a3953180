"""Sea-ice floes, and the system of ocean, wind and floes."""
