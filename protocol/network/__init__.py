"""A grid's case, its admittances and its power flow, which both a fleet and a PDC can use."""
