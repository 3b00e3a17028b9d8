import pytest

from ptme_gym.agents.ptbo import teacher


@pytest.fixture
def quick_fits(monkeypatch):
    monkeypatch.setattr(teacher, "_STEPS", (200, 200))
    monkeypatch.setattr(teacher, "_SOLVED", (64, 64))
    monkeypatch.setattr(teacher, "_CORRECTED", (256, 256))
