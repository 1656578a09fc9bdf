"""A closed loop on the acquisitions of pymmcore-plus. See docs/guides/micro-manager.md."""

from collections.abc import Callable, Mapping
from typing import Any, Self

from oasis_rt.hooks._feed import FAILURE, Feed, number, time_received
from oasis_rt.loop.closed_loop import ClosedLoop

__all__ = ["Attachment", "attach"]

# The engine holds bound methods weakly, so an attachment that the caller drops must live on here.
_attachments: dict[ClosedLoop, "Attachment"] = {}


def attach(
    loop: ClosedLoop,
    core: Any,
    *,
    channel: str | int | None = None,
    axes: Mapping[str, object] | None = None,
) -> "Attachment":
    """Give `loop` the frames of each sequence that `core` runs, until the loop is closed or detached.

    The axis "z" chooses the plane. Of several channels the first is analysed, unless `channel` gives the
    name or the index of another. So too for any other axis, unless `axes` gives its index, as in {"p": 2},
    or None for all of them. Attaching a loop again replaces its earlier attachment.
    """
    feed = Feed(loop, channel_axis="c", channel=channel, axes=axes)
    events = getattr(getattr(core, "mda", None), "events", None)
    if events is None:
        raise TypeError(f"core must be a CMMCorePlus of pymmcore-plus, not {core!r}")
    for other, earlier in list(_attachments.items()):
        if other is loop or other.closed:
            earlier.detach()
    if type(events).__name__ == "QMDASignaler":
        loop.warn(
            "pymmcore-plus uses Qt's signals, so frames may wait for the GUI thread. "
            "Set PYMM_SIGNALS_BACKEND=psygnal before the core is made."
        )
    by_name = not isinstance((axes or {}).get("c") if channel is None else channel, int)
    _attachments[loop] = attachment = Attachment(loop, feed, events, by_name=by_name)
    return attachment


class Attachment:
    """What `attach` returns. It need not be kept. As a context manager, it detaches at the end."""

    def __init__(self, loop: ClosedLoop, feed: Feed, events: Any, *, by_name: bool) -> None:
        self._loop, self._feed, self._by_name = loop, feed, by_name
        # Not through `output=`, whose relay thread polls every 5 ms.
        self._connections: list[tuple[Any, Callable[..., None]]] = [
            (events.sequenceStarted, self._started),
            (events.frameReady, self._frame),
            (events.sequencePauseToggled, self._stopped),  # so that the next frame counts the pause
            (events.sequenceFinished, self._stopped),
        ]
        for signal, slot in self._connections:
            signal.connect(slot)

    def detach(self) -> None:
        """Take no more frames, and end any train. The loop stays open."""
        connections, self._connections = self._connections, []
        for signal, slot in connections:
            signal.disconnect(slot)
        if connections:
            _attachments.pop(self._loop, None)
            self._loop.stop_acquisition()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.detach()

    def _started(self) -> None:
        self._feed.start()

    def _stopped(self) -> None:
        self._loop.stop_acquisition()
        if self._loop.closed:
            self.detach()

    def _frame(self, image: Any, event: Any, meta: Mapping[str, Any]) -> None:
        try:
            place = {str(axis): index for axis, index in event.index.items()}
            time_index, plane = place.pop("t", None), place.pop("z", 0)
            if self._by_name and event.channel is not None:
                place["c"] = event.channel.config
            self._feed.frame(
                image,
                place,
                time_index=time_index,
                plane=plane,
                received=time_received(meta.get("camera_metadata", {})),
                elapsed_ms=number(meta.get("runner_time_ms")),
                queued=meta.get("images_remaining_in_buffer"),
            )
        except Exception as error:  # the engine would hide it, and keep the frame from later callbacks
            self._loop.fail(FAILURE, error)
