"""The short form of benchmarks/stops.py."""

import pytest

from support import campaign


@pytest.mark.parametrize("device", ["byte", "micro-manager", "oasis"])
def test_no_order_of_mishaps_leaves_a_line_high_unsaid(device, request):
    uno = request.getfixturevalue("uno") if device == "oasis" else None
    seen = campaign.run(
        lambda: campaign.Board(uno) if uno else campaign.Box(device), runs=10, steps=12, from_seed=1
    )
    assert seen["triggers sent"] and seen["stops confirmed"] and seen["ports broken"]
