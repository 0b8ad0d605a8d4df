"""Atoms hear only from their neighbours, and where they run changes nothing."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import lemopt
from lemopt.decomposition.pac.atoms import Atoms
from lemopt.decomposition.pac.form import Form
from lemopt.decomposition.pac.iteration import open_iteration
from lemopt.decomposition.pac.losses import Losses
from lemopt.decomposition.pac.monitor import Stopping
from lemopt.decomposition.pac.parts import cut
from lemopt.decomposition.pac.region import Protocol
from lemopt.decomposition.pac.solver import Pac
from lemopt.grid.market import GridMarket
from lemopt.markets.grid import pac
from lemopt.markets.grid.model import GridModel
from tests.pac.cases import agree, congested, sagging, with_storage
from tests.primary.feeders import flexible33
from tests.workers.watching import numbers_in, recorded

EXECUTORS = pytest.mark.parametrize("executor", ["pool", "dask_executor"])


def form_and_atoms(market, model, regions=1):
    program = model.program(market, repeat=False)
    layout = pac.layout(program, market, model.form, pac.cut(market.grid.feeder, regions))
    form = Form.of(program)
    return form, Atoms.of(form, layout), layout


def after(rounds, market, model, protocol, regions=1):
    """Each value and multiplier, and its atom, with a restart every 7 rounds."""
    form, atoms, layout = form_and_atoms(market, model, regions)
    start = Pac(Stopping(1e-6, rounds)).start(form, atoms, layout)
    with open_iteration(form, atoms, start, protocol) as iteration:
        for done in range(0, rounds, 7):
            if done:
                iteration.restart(adapt=True)
            iteration.advance(min(7, rounds - done))
        return iteration.reached().point, np.r_[atoms.column_owner, atoms.row_owner]


def graph_of(feeder):
    return nx.Graph(zip(feeder.up.tolist(), feeder.down.tolist(), strict=True))


@pytest.mark.parametrize(
    ("variant", "rounds"),
    [("accelerated", 5), ("plain", 5), *(("local", rounds) for rounds in (1, 2, 9, 16))],
)
def test_news_travels_one_line_a_round(variant, rounds):
    """The other variants share sums at their first restart."""
    market = GridMarket.of(flexible33())
    feeder, loads = market.grid.feeder, market.fleet.devices[0]
    model = GridModel(market)
    source = feeder.buses.index("18")
    more = np.where(loads.at.bus == source, 1.2, 1.0)
    offer = replace(loads.p, **{k: getattr(loads.p, k) * more for k in ("low", "high", "wanted")})
    other = market.changed(lambda device: replace(loads, p=offer) if device is loads else device)

    (first, owner), (second, _) = (
        after(rounds, m, model, Protocol(variant)) for m in (market, other)
    )
    hops = nx.shortest_path_length(graph_of(feeder), source)
    farthest = max(hops[bus] for bus in owner[first != second])
    # Two branches of one bus share its voltage, so news crosses a fork in one round.
    assert rounds - 1 <= farthest <= rounds < max(hops.values())


@pytest.mark.parametrize("protocol", [Protocol(), Protocol("plain"), Protocol("local", 0.2, 5)])
@pytest.mark.parametrize("regions", [2, 5])
def test_regions_give_the_same_iterates(regions, protocol):
    market = GridMarket.of(with_storage(congested(lemopt.generate("primary", 120, 2))))
    model = GridModel(market)
    whole, parts = (after(30, market, model, protocol, count)[0] for count in (1, regions))
    np.testing.assert_allclose(parts, whole, rtol=1e-7, atol=1e-9)


@EXECUTORS
@pytest.mark.slow
def test_a_worker_gets_no_other_regions_offers_or_costs(executor, request, monkeypatch):
    instance = lemopt.generate("primary", 30)
    market = GridMarket.of(instance)
    form, atoms, _ = form_and_atoms(market, GridModel(market), 2)
    secrets = []
    for region in (0, 1):
        own = atoms.region[atoms.column_owner] == region
        columns = np.array([form.c, form.q, form.lower, form.upper])[:, own]
        numbers = {*columns.ravel(), *form.b[atoms.region[atoms.row_owner] == region]}
        secrets.append(numbers - {1.0})  # the slack's voltage, and every neutral factor
    executor, sent = request.getfixturevalue(executor), recorded(monkeypatch)
    result = lemopt.solve(instance, "pac", regions=2, executor=executor)
    assert result.status == "converged" and len(sent) == 2
    for own, other, requests in zip(secrets, secrets[::-1], sent.values(), strict=True):
        assert len(own - other) > 20
        assert numbers_in(requests[:1], own - other) == own - other
        assert not numbers_in(requests, other - own)
        assert max(map(len, requests[1:])) < 500


def test_bytes_grow_with_the_boundary_and_not_with_the_feeder():
    def sent(buses, regions):
        result = lemopt.solve(
            lemopt.generate("primary", buses), "pac", regions=regions, max_rounds=1
        )
        return result.metrics["bytes_per_round"]

    # A voltage and two flows cross each cut line, and a price comes back for each.
    assert [sent(20, 1), sent(20, 2), sent(400, 2)] == [0, 48, 48]
    assert 48 < sent(400, 5) <= 4 * 48


@pytest.mark.parametrize("loss", [0, 0.1])
@pytest.mark.parametrize("case", ["ieee123", "sagging", "congested", "storage"])
def test_local_reaches_the_central_prices(case, loss):
    instance = {
        "ieee123": lambda: lemopt.load("ieee123"),
        "sagging": lambda: sagging(flexible33()),
        "congested": lambda: congested(flexible33()),
        "storage": lambda: with_storage(lemopt.generate("primary", 12, 3)),
    }[case]()
    agree(instance, variant="local", message_loss=loss)


def test_messages_are_lost_at_the_stated_rate():
    market = GridMarket.of(lemopt.load("ieee123"))
    (part,), _ = cut(*form_and_atoms(market, GridModel(market))[:2])
    x = np.zeros(len(part.c))
    losses = Losses(part, 0.1, 7, x, np.zeros(len(part.b)))
    stale = []
    for number in range(1, 400):
        losses.activity(x + number)
        stale.append(losses._values != number)
    stale = np.array(stale)
    assert not stale[:, part.link == 0].any()
    assert stale[:, part.link > 0].mean() == pytest.approx(0.1, abs=0.005)
    assert (stale[1:] & stale[:-1])[:, part.link > 0].mean() == pytest.approx(0.01, abs=0.002)


def test_losses_are_seeded_and_too_many_are_not_hidden():
    def lossy(**settings):
        return lemopt.solve("baran33", "pac", variant="local", **{"message_loss": 0.1} | settings)

    assert_same(lossy(), lossy())
    assert lossy(seed=1).metrics != lossy().metrics
    result = lossy(message_loss=0.999, max_rounds=600)
    assert result.status == "not_converged" and "has not converged" in result.message


@pytest.mark.parametrize("regions", [1, 2, 7, 33, 50])
def test_regions_are_connected(regions):
    feeder = GridMarket.of(lemopt.load("baran33")).grid.feeder
    region, graph = pac.cut(feeder, regions), graph_of(feeder)
    assert set(region) == set(range(min(regions, 33)))
    for each in set(region):
        assert nx.is_connected(graph.subgraph(np.flatnonzero(region == each)))


def assert_same(first, second):
    assert first.status == "converged" and first.metrics == second.metrics
    for name, table in first.tables.items():
        pd.testing.assert_frame_equal(table, second.tables[name], check_exact=True)


@EXECUTORS
@pytest.mark.slow
def test_regions_on_workers(executor, request):
    instance = lemopt.generate("primary", 14)
    spread = lemopt.solve(instance, "pac", regions=2, executor=request.getfixturevalue(executor))
    assert_same(agree(instance, regions=2), spread)


@EXECUTORS
def test_periods_on_workers(executor, request, monkeypatch):
    monkeypatch.setattr(pac.PacClearing, "chain", 3)
    instance = lemopt.generate("primary", 8, 7)
    spread = lemopt.solve(instance, "pac", executor=request.getfixturevalue(executor))
    assert_same(lemopt.solve(instance, "pac"), spread)
