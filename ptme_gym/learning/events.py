"""Write TensorBoard event files, without loading torch."""

import io
import secrets
import struct
import time
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from ptme_gym.core.checks import Array
from ptme_gym.core.files import write_bytes
from ptme_gym.core.sharing import shareable

_PREFIX = "events.out.tfevents."
_FRAME_BYTES = 16  # a record's length and two checksums


class EventLog:
    """A new event file in a run's folder. Without a folder, it keeps nothing."""

    def __init__(self, folder: Path | None) -> None:
        self._path = None
        if folder is not None:
            # TensorBoard reads a folder's files in the order of their names.
            order = len(list(folder.glob(f"{_PREFIX}*")))
            name = f"{_PREFIX}{order:06d}.{int(time.time())}.{secrets.token_hex(2)}"
            self._path = folder.absolute() / name
        self._write(0, file_version="brain.Event:2")

    def scalars(self, step: int, values: dict[str, float]) -> None:
        """Log numbers by tag."""
        entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
        self._write(step, summary=Summary(value=entries))

    def heat_map(self, step: int, tag: str, scores: Array) -> None:
        """Log a 1-D or 2-D array of scores in 0..1 as a picture; NaN is white."""
        if self._path is None:
            return
        from matplotlib import colormaps
        from PIL import Image

        rows = np.atleast_2d(scores.T)[::-1]
        pixels = colormaps["viridis"].with_extremes(bad="white")(rows, bytes=True)[..., :3]
        png = io.BytesIO()
        Image.fromarray(pixels).resize((256, 256), Image.Resampling.NEAREST).save(png, "PNG")
        image = Summary.Image(height=256, width=256, encoded_image_string=png.getvalue())
        self._write(step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def hyper_parameters(self, step: int, values: dict[str, Any]) -> None:
        """Fill the run's row of the HParams tab, which the runs of its other seeds share."""
        values = shareable(values)
        plain = {k: v if isinstance(v, bool | int | float) else str(v) for k, v in values.items()}
        self._write(step, summary=hparams_pb(plain))

    def _write(self, step: int, **content: Any) -> None:
        if self._path is None:
            return
        event = Event(wall_time=time.time(), step=step, **content)
        self._path.parent.mkdir(parents=True, exist_ok=True)  # it may have been cleared meanwhile
        with open(self._path, "ab") as file:
            RecordWriter(file).write(event.SerializeToString())


def forget_after(folder: Path, step: int) -> None:
    """Cut off what a run logged after the checkpoint that it resumes from, and any torn record."""
    for path in folder.glob(f"{_PREFIX}*"):
        content, end = path.read_bytes(), 0
        while end + _FRAME_BYTES <= len(content):
            (length,) = struct.unpack_from("<Q", content, end)
            record = content[end + 12 : end + 12 + length]
            whole = end + _FRAME_BYTES + length <= len(content)
            if not whole or Event.FromString(record).step > step:
                break
            end += _FRAME_BYTES + length
        if end < len(content):
            write_bytes(path, content[:end])
