"""When a progress bar appears, on a clock that the tests set."""

import io
import logging
from types import SimpleNamespace

import pytest
import yt

from yt_tessvel._estimators.reporter import quietly
from yt_tessvel._yt import reporter


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def run(monkeypatch, log):
    """Report (seconds, seconds of them spent compiling, done) of ten, and return what was shown."""

    def run(steps, stream=None):
        clock, stream = SimpleNamespace(now=0, compiling=0), stream or Terminal()
        monkeypatch.setattr(reporter, "time", SimpleNamespace(monotonic=lambda: clock.now))
        monkeypatch.setattr(reporter, "seconds_compiling", lambda: clock.compiling)
        monkeypatch.setattr("sys.stderr", stream)
        voice = reporter.YTReporter(None)
        for clock.now, clock.compiling, done in [(0, 0, 0), *steps]:  # noqa: B020
            voice.progress("Averaging", done, 10)
        voice.end_progress()
        return stream.getvalue()

    return run


SLOW = [(2, 0, 1), (20, 0, 10)]


def test_only_long_work_gets_a_bar(run):
    assert not run([(0.5, 0, 3), (1.2, 0, 9), (1.4, 0, 10)])
    shown = run(SLOW)
    assert "Averaging" in shown and "00:02<00:18" in shown and "100%" in shown


def test_no_bar_in_a_redirected_log_or_at_a_quiet_level(run):
    assert not run(SLOW, io.StringIO())
    yt.mylog.setLevel(logging.WARNING)
    assert not run(SLOW)


def test_compiling_is_mentioned_once_and_left_out_of_the_estimate(run, log):
    assert not run([(30, 30, 0), (30.5, 30, 5), (31, 30, 10)])
    assert len(log.containing("Compiling")) == 1
    assert "00:05<00:05" in run([(30, 30, 0), (35, 30, 5)])


def test_a_broken_terminal_does_not_end_the_work(run):
    class Broken(Terminal):
        tries = 0

        def write(self, text):
            self.tries += 1
            raise BrokenPipeError

    assert not run(SLOW, stream := Broken()) and stream.tries


def test_quiet_measurements_say_nothing_and_use_up_no_warning(log):
    voice = reporter.YTReporter(None)
    with quietly():
        voice.info("again")
        voice.warn("sparse")
    voice.warn("sparse")
    voice.warn("sparse")
    assert not log.containing("again") and len(log.warnings("sparse")) == 1
