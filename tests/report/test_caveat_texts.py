"""What the run says of rounding."""

import pytest

from daskinterp.report.caveats import caveats


@pytest.mark.parametrize(("expected_mse", "warned"), [(0.001, True), (4.0, False), (None, False)])
def test_rounding_that_outweighs_the_error_is_pointed_out(expected_mse, warned):
    stored = {"dtype": "uint16", "range": [0, 65535], "clipped": 0, "missing_values": 0}
    counted = {"untested": 0, "missing": 0, "filled": 0, "wild_values": 0, "stored": stored}
    found = caveats({"estimate": counted, "missing": {"wild_reference": 0}, "expected_mse": expected_mse})
    assert any("Store float32" in meaning for _, meaning in found) == warned


@pytest.mark.parametrize(("node_mse", "warned"), [(15.0, True), (9.0, False), (None, False)])
def test_pictures_that_err_most_at_their_nodes_are_pointed_out(node_mse, warned):
    counted = {"untested": 0, "missing": 0, "filled": 0, "wild_values": 0}
    metrics = {"estimate": counted, "missing": {"wild_reference": 0}, "pictures": {}}
    found = caveats(metrics | {"expected_mse": 10.0, "node_mse": node_mse})
    assert any("Check `at`" in meaning for _, meaning in found) == warned
