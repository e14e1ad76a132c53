"""The calculated channels, as the PDC's settings give them."""

from protocol.formats.settings import Settings


class CalculationSettings(Settings):
    """The keys that ask for calculated channels."""
