"""Power quality: dips, swells, interruptions, harmonics and tones, in recordings and in live PMUs."""
