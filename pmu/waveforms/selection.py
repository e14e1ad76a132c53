"""The channels that a user chose from a recording, with what is needed to measure them."""

from collections.abc import Iterator, Sequence

from pmu.waveforms.base import Block, Recording
from pmu.waveforms.channels import choose, references, three_phase_sets
from pmu.waveforms.resample import Even, resampled
from pmu.waveforms.survey import is_fast_enough, survey, too_slow


class Selection:
    """It reads the first seconds. Positions count within the choice."""

    def __init__(self, recording: Recording, wanted: Sequence[str] | None = None, nominal: int | None = None) -> None:
        self.recording = recording
        self._columns = choose(recording.channels, wanted, recording.path)
        self.channels = [recording.channels[column] for column in self._columns]
        self.sets = three_phase_sets(self.channels)
        found = survey((block.of(self._columns) for block in recording.blocks()), recording.path)
        self.nominal = nominal or recording.nominal or found.nominal or 60
        self.rate = found.rate
        """The file's highest sample rate."""
        self.levels = found.levels
        """Each channel's highest RMS early in the file."""
        candidates = references(self.channels)
        self.reference = next((group for group in candidates if found.tonal[list(group)].any()), candidates[0])
        """The channel or the set to measure frequency on: a live voltage, if there is one."""
        if not is_fast_enough(self.rate, self.nominal):
            raise too_slow(recording.path, self.rate, self.nominal)
        if not (nominal or recording.nominal or found.nominal):
            recording.note("it starts with no tone near 50 or 60 Hz, so 60 Hz is taken as nominal; see --nominal")
        elif found.tonal.any() and found.nominal != self.nominal:
            recording.note(f"its samples look like {found.nominal} Hz, not the nominal {self.nominal} Hz")

    def blocks(self) -> Iterator[Block]:
        """Those with enough samples per cycle."""
        follows = True
        for block in self.recording.blocks():
            if is_fast_enough(block.rate, self.nominal):
                yield block.of(self._columns)._replace(follows=block.follows and follows)
            elif len(block.times) > 2:
                self.recording.note("its parts with under 8 samples per cycle were left out")
            follows = is_fast_enough(block.rate, self.nominal)

    def on_grid(self, sample_rate: int) -> Iterator[Even]:
        """Resampled, with each channel's skew taken out."""
        return resampled(self.blocks(), sample_rate, [channel.skew for channel in self.channels])
