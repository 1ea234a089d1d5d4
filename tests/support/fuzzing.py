"""Fuzz tests: seeded and quick, or as long as ALLPOLE_FUZZ_SECONDS asks of each."""

import functools
import inspect
import os
import secrets
import tempfile
import time

import hypothesis
import pytest
from hypothesis import strategies as st
from hypothesis.configuration import set_hypothesis_home_dir

_MOST_CPU_S = 1.0
_SETTINGS = hypothesis.settings(
    max_examples=150,
    database=None,
    deadline=None,
    derandomize=False,
    suppress_health_check=list(hypothesis.HealthCheck),
)

# Hypothesis keeps caches even without a database, by default in the working folder.
_HOME = tempfile.TemporaryDirectory(prefix="allpole-fuzz-")
set_hypothesis_home_dir(_HOME.name)


def fuzz(*strategies):
    """Draw a test's last arguments from `strategies`. The others are fixtures or parameters.

    All examples share one set of fixtures. An example fails if it uses over a second of CPU time.
    """

    def decorate(test):
        parameters = list(inspect.signature(test).parameters.values())
        fixed, drawn = parameters[: -len(strategies)], parameters[-len(strategies) :]
        examples = st.fixed_dictionaries(
            {parameter.name: values for parameter, values in zip(drawn, strategies, strict=True)}
        )

        @functools.wraps(test)
        def run(**fixtures):
            for seed in _seeds():
                _search(functools.partial(test, **fixtures), examples, seed)

        run.__signature__ = inspect.Signature(fixed)
        return pytest.mark.fuzz(pytest.mark.slow(run))

    return decorate


@st.composite
def mutations(draw, originals):
    """Draw one of some good files, with bytes overwritten, inserted, deleted, repeated or cut."""
    content = bytearray(originals[draw(st.integers(0, len(originals) - 1))])
    edits = st.sampled_from(["overwrite", "insert", "delete", "repeat", "truncate"])
    for edit in draw(st.lists(edits, min_size=1, max_size=4)):
        start = draw(st.integers(0, len(content)))
        if edit == "truncate":
            del content[start:]
        elif edit in ("overwrite", "insert"):
            new = draw(st.binary(min_size=1, max_size=8))
            content[start : start + (len(new) if edit == "overwrite" else 0)] = new
        else:
            span = slice(start, start + draw(st.integers(1, 32)))
            content[span] = content[span] * (0 if edit == "delete" else draw(st.integers(2, 200)))
    return bytes(content)


def _seeds():
    seconds = os.environ.get("ALLPOLE_FUZZ_SECONDS")
    if not seconds:
        yield 0
        return
    end = time.monotonic() + float(seconds)
    while time.monotonic() < end:
        yield secrets.randbits(64)


def _search(test, examples, seed):
    def cpu_s(example):
        start = time.process_time()
        test(**example)
        return time.process_time() - start

    @hypothesis.seed(seed)
    @_SETTINGS
    @hypothesis.given(examples)
    def check(example):
        # The first call may import or compile something, so a slow example gets a second try.
        if cpu_s(example) > _MOST_CPU_S:
            assert cpu_s(example) <= _MOST_CPU_S, "the example took too much CPU time"

    check()
