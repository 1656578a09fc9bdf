"""A closed loop as pycromanager's image processor. See docs/guides/micro-manager.md."""

from collections.abc import Callable, Mapping
from typing import Any

from oasis_rt.hooks._feed import FAILURE, Feed, number, time_received
from oasis_rt.loop.closed_loop import ClosedLoop

__all__ = ["image_processor"]


def image_processor(
    loop: ClosedLoop, *, channel: str | int | None = None, axes: Mapping[str, object] | None = None
) -> Callable[[Any, Any], tuple[Any, Any]]:
    """The `image_process_fn` of an `Acquisition`. Every frame goes on to be saved, unchanged.

    The axis "z" chooses the plane. Of several channels the first is analysed, unless `channel` names
    another. So too for any other axis, unless `axes` gives its value, as in {"position": 2}, or None for
    all of its values.
    """
    feed = Feed(loop, channel_axis="channel", channel=channel, axes=axes)

    # The engine counts these parameters. It discards the frame, or hangs, unless it gets a pair back.
    def process(image: Any, metadata: Any) -> tuple[Any, Any]:
        try:
            place = dict(metadata.get("Axes", {}))
            time_index, plane = place.pop("time", None), place.pop("z", 0)
            feed.frame(
                image,
                place,
                time_index=time_index,
                plane=plane,
                received=time_received(metadata),
                elapsed_ms=number(metadata.get("ElapsedTime-ms")),
            )
        except Exception as error:
            loop.fail(FAILURE, error)
        except SystemExit as error:  # it would end only the engine's thread, and so hang the acquisition
            loop.fail("A rule or an observer tried to exit", error)
        return image, metadata

    return process
