"""``python -m ptme_gym`` is the ``ptme`` command."""

from ptme_gym.cli import run

if __name__ == "__main__":
    raise SystemExit(run())
