"""Names, options and users' own estimators."""

import textwrap

import numpy as np
import pytest

import pmu
from pmu.estimators import Stream, find, fitting, names, plugins
from pmu.settings import load_fleet
from protocol.errors import InputError, PhasornetError
from tests.pmu.estimators.signals import tone, tone_phasors, tve

PLUGIN = '''
import numpy as np

class Mean:
    """A DFT of my own."""
    def __init__(self, nominal, sample_rate):
        self.length = sample_rate // nominal
    def phasors(self, windows):
        return np.sqrt(2) * np.fft.fft(windows)[:, 1] / self.length

class Predictor:
    offline = "it is a test"
    def __init__(self, nominal, sample_rate):
        self.length, self.rate = 41, sample_rate
    def frequencies(self, x):
        middle = x[:, 1:-1]
        cosine = ((x[:, 2:] + x[:, :-2]) * middle).sum(axis=1) / (2 * (middle**2).sum(axis=1))
        return np.arccos(cosine) * self.rate / (2 * np.pi)

class Short(Mean):
    def phasors(self, windows):
        return [1, 2]

def empty(nominal, sample_rate):
    return object()
'''


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """A distribution on the path, as pip leaves one."""
    (tmp_path / "my_estimators.py").write_text(PLUGIN)
    (info := tmp_path / "mine-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n")
    entries = """
        [phasornet.estimators]
        mine = my_estimators:Mean
        predictor = my_estimators:Predictor
        short = my_estimators:Short
        empty = my_estimators:empty
        lost = no_such_module:Thing
        DFT = my_estimators:Short
    """
    (info / "entry_points.txt").write_text(textwrap.dedent(entries))
    monkeypatch.syspath_prepend(tmp_path)
    plugins.registered.cache_clear()
    yield
    plugins.registered.cache_clear()
    find.cache_clear()


def test_a_name_is_read_as_people_type_it_and_finds_itself_again():
    assert [find(text).name for text in (" m ", "QPLL", "Dft_Half", "f2")] == ["M", "q-pll", "dft-half", "F2"]
    name = find("Mimic: Filter = F1, tau=1.7, exact,").name
    assert name == "mimic:exact,filter=f1,tau=1.7" and find(name).name == name


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kalmann", "no estimator 'kalmann': did you mean 'kalman'"),
        ("", "no estimator '': choose from P, M"),
        ("dft:cycles=2", "no option 'cycles': it takes none"),
        ("mimic:tao=2", "did you mean 'tau'"),
        ("mimic:tau=nan", "tau should be a number from 0.05 to 100, not 'nan'"),
        ("mimic:exact=perhaps", "exact should be yes or no"),
        ("esprit:order=2.5", "order should be a whole number"),
        ("esprit:stride=20", "order 7 needs 14 points and has 5"),
        ("les:harmonics=40", "harmonic 40 needs more than 80 samples per cycle"),
        ("les:cycles=0.25,harmonics=20", "20 samples cannot fit 42 unknowns"),
        ("wavelet:rows=3", "rows should be the first and the last"),
        ("wavelet:rows=5-80", "four or more of 0 to 79"),
        ("wavelet:family=morlet", "morlet|pip install"),
        ("wavelet:family=1/-1", "not a low-pass filter"),
        ("wavelet:cycle=128", "raise the sample rate"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(InputError, match=message):
        find(text)(60, 60, 4800)


def test_a_rate_that_does_not_suit_is_named():
    with pytest.raises(InputError, match="needs 32 samples per cycle, so sample_rate must be at least 1920"):
        find("neural")(60, 60, 960)
    with pytest.raises(InputError, match="reference-M: at 50 Hz the standard has filters for rates 10, 25, 50, 100"):
        find("reference-M")(50, 20, 4800)
    assert find("neural").sample_rate(60, 25, 1000) == 2400


def test_a_short_record_is_offered_a_short_window():
    assert [fitting(seconds, 50, 50) for seconds in (1, 0.05, 0.035, 0.01)] == ["P", "dft", "dft-half", None]


def test_a_users_phasor_method_gets_a_frequency_and_runs_everywhere(installed):
    assert {"mine", "predictor"} <= set(names()) and "DFT" not in names()
    assert find("dft").summary == "One-cycle DFT" and find("MINE").summary == "A DFT of my own."
    result = pmu.estimate(tone(60.1, np.arange(2400), 4800), 4800, estimator="mine", names=["VA", "VB", "VC"])
    assert abs(result.frequency - 60.1).max() < 1e-5 and abs(result.magnitude - 100).max() < 0.1
    assert load_fleet(estimator="mine").pmus[0].estimator == "mine"


def test_a_users_frequency_method_gets_phasors(installed):
    samples = tone(63, np.arange(1000), 4800)
    samples[1] = 0
    tags, out = Stream(find("predictor")(60, 60, 4800)).feed(0, samples)
    assert abs(out.frequency - 63).max() < 1e-6 and abs(out.rocof).max() < 1e-4
    assert tve(out.phasors[:, 0], tone_phasors(63, 60, tags, 4800)[:, 0]) < 1e-5
    with pytest.raises(InputError, match="cannot run live: it is a test"):
        load_fleet(estimator="predictor")


@pytest.mark.parametrize(
    ("name", "message"),
    [("lost", "cannot load no_such_module:Thing"), ("empty", "its `length` should be"), ("short", "a value for each")],
)
def test_a_users_broken_estimator_is_named(installed, name, message):
    with pytest.raises(PhasornetError, match=f"estimator {name}: .*{message}"):
        Stream(find(name)(60, 60, 4800)).feed(0, tone(60, np.arange(1000), 4800))
