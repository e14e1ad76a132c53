"""A power system behind the virtual PMUs: cases, power flow, machine dynamics and eigenvalues."""
