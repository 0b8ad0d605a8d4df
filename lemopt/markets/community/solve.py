"""Each design settles the members in its own way. All are then tabulated and checked alike."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import pandas as pd
import pyomo.environ as pyo

from lemopt.data.instance import Instance
from lemopt.data.result import Result
from lemopt.errors import InputError, listing
from lemopt.markets.community import results
from lemopt.markets.community.checks import checks
from lemopt.markets.community.designs import records
from lemopt.markets.community.inputs import Community, Position
from lemopt.markets.community.power_flow import add_power_flow
from lemopt.markets.community.report.facts import losers, noise
from lemopt.markets.community.settlement import Settlement
from lemopt.markets.community.worth import Worth, is_quick
from lemopt.markets.run import Run


class _Shared:
    """What all designs have in common on one instance."""

    def __init__(self, instance: Instance) -> None:
        self.baseline = Community.of(instance).owner_first()
        community = self.baseline.community
        self.data = results.about_data(community)
        owners = zip(community.batteries.names, community.batteries.bus, strict=True)
        self.idle = [name for name, at in owners if not community.load[:, at].any()]

    @cached_property
    def worth(self) -> Worth:
        return Worth.of(self.baseline)


_AT_AGREED_PRICE = ("pro_rata", "static_key", "cascading_key", "shapley", "no_market")
_LAST: WeakKeyDictionary[Instance, _Shared] = WeakKeyDictionary()


def clear(instance: Instance, run: Run) -> Result:
    if (shared := _LAST.get(instance)) is None:
        _LAST.clear()  # a sweep holds many instances
        shared = _LAST[instance] = _Shared(instance)
    baseline, design = shared.baseline, records.design(run.method)
    result, settlement = _settle(design, instance, baseline, run)
    if settlement is None:
        return result
    result.tables = results.tabulate(settlement, baseline)
    if design.runs_equipment:
        result.tables["schedule"] = results.schedule(settlement, result.tables["periods"]["price"])
    result.tables |= {name: table.copy() for name, table in shared.data.items()}
    result.metrics = results.metrics(result.tables, design.on_grid)
    asked = instance.settings.group_gain
    worth = shared.worth if asked or (asked is None and is_quick(baseline)) else None
    if worth:
        _add_group_gain(result, worth)
    if baseline.community.windows is not None and not design.is_contract:
        result.skipped["nobody_loses"] = "trades are struck at each window's mean tariffs"
    run.check(result, partial(checks, baseline, settlement, design, worth))
    if len(worse_off := losers(result)):
        result.warnings.append(f"These pay more than with no market: {listing(worse_off.index)}.")
    if instance.settings.local_price is not None and design.name not in _AT_AGREED_PRICE:
        result.warnings.append(
            "This design sets its own price. Only the key designs and shapley trade at local_price."
        )
    if shared.idle and not design.runs_equipment:
        result.warnings.append(
            f"A battery here serves only its owner, and {listing(shared.idle)} uses no energy. "
            "The designs optimum and nodal run it for everyone."
        )
    if baseline.community.others and not design.on_grid:
        names = listing(device.TABLES[0].name for device, _ in baseline.community.others)
        result.warnings.append(
            f"Only the design nodal plans {names}. Here they run as they prefer."
        )
    if design.runs_equipment and instance.settings.forecast != "perfect":
        _add_perfect(result, design, instance, baseline, run)
    if "buses" in instance.tables:
        add_power_flow(result, instance, settlement.position, secure=design.on_grid)
    return result


def _settle(
    design: records.Design, instance: Instance, baseline: Position, run: Run
) -> tuple[Result, Settlement | None]:
    if not design.has_model:
        others = listing(name for name, other in records.BUILT_IN.items() if other.has_model)
        run.refuse_customize(f"it has no Pyomo model. Use one of: {others}.")
    if design.rule and (trades := design.rule(baseline.book)) is not None:
        unused = [f"The method '{run.method}' uses no solver."] if run.solver else []
        return Result("feasible", warnings=unused), Settlement.of(baseline, trades)
    return design.code.clear(instance, baseline, run)


def _add_perfect(
    result: Result, design: records.Design, instance: Instance, baseline: Position, run: Run
) -> None:
    """The total bill if one plan knew the future, as a yardstick for that on forecasts."""
    knowing = instance.replace(forecast="perfect", horizon_hours=None, replan_minutes=None)
    community = replace(baseline.community, settings=knowing.settings)
    with suppress(InputError):  # too large for one model
        if best := _settle(design, knowing, replace(baseline, community=community), run)[1]:
            result.metrics["perfect_total_cost"] = best.cost.sum()


def _add_group_gain(result: Result, worth: Worth) -> None:
    bills = result.tables["bills"]
    gain, group = worth.best_to_leave(bills["saving"].to_numpy())
    gain = gain if gain > 1e-2 * noise(result) else 0.0
    result.metrics |= {"group_gain": gain, "group_gain_is_exact": int(worth.is_exact)}
    members = bills["member"][group & (gain > 0)].tolist()
    result.tables["leaving_group"] = pd.DataFrame({"member": pd.Series(members, dtype=object)})


def build(instance: Instance, stage: str | None, period: int | None) -> pyo.ConcreteModel:
    """A stage is named after its design."""
    design = records.BUILT_IN[stage or "optimum"]
    return design.code.build(instance, design.name, period)
