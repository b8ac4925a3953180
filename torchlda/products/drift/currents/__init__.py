"""The uncertain current that a drift follows, from an analysis or from a map's grid."""
