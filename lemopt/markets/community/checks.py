"""Checks from the readings, the tariffs and the result's tables. Each is a share of the whole."""

import numpy as np

from lemopt.data.agreement import apart, figures, labels
from lemopt.data.result import Check, Result
from lemopt.devices.base import Evidence
from lemopt.markets.community.designs.records import Design
from lemopt.markets.community.inputs import Position
from lemopt.markets.community.settlement import SIGNS, Settlement
from lemopt.markets.community.worth import Worth

TOLERANCE = 1e-6


def checks(
    baseline: Position, settlement: Settlement, design: Design, worth: Worth | None, result: Result
) -> list[Check]:
    """Of the `settlement`, only what no table holds is read: single trades and their prices."""
    audit = _Audit(baseline, settlement, result)
    found = [
        Check("local_balance", audit.trades(), TOLERANCE),
        Check("energy_balance", audit.energy_balance(), TOLERANCE),
        Check("money_balance", audit.money_balance(), TOLERANCE),
        Check("bills", audit.bills(), 1e-9),
        Check("totals", audit.totals(worth), 1e-9),
    ]
    community = baseline.community
    forecast = community.settings.forecast != "perfect"
    evidence = Evidence(result.tables, community.periods, 1.0, 1e-4, "member", forecast)
    found += [check for device, _ in community.devices for check in device.checks(evidence)]
    for device, _ in community.others:
        outside = device.outside(device.column(result.tables, "p_kw") + 1j * device.q.preferred)
        faults = (outside / np.maximum(device.p.size, 1)).max(), device.mislabelled(evidence)
        found.append(Check(f"{device.KEY}_limits", faults, 1e-4))
    if design.runs_equipment:
        found.append(Check("battery_limits", audit.schedule(), 1e-4))
    if not (design.is_contract or design.on_grid or "nobody_loses" in result.skipped):
        if not design.runs_equipment:
            found.append(
                Check("nobody_loses", -result.tables["bills"]["saving"] / audit.money, TOLERANCE)
            )
        is_moved = np.any(settlement.adjustment) and baseline.community.tariffs.fee.shape[1] > 1
        if not (design.pools_savings or is_moved):
            found.append(Check("price_within_tariffs", audit.losses(), TOLERANCE))
    if settlement.least_total is not None:
        excess = result.tables["bills"]["cost"].to_numpy().sum() - settlement.least_total
        found.append(Check("least_bill", excess / audit.money, 10 * TOLERANCE))
    return found


class _Audit:
    def __init__(self, baseline: Position, settlement: Settlement, result: Result) -> None:
        self.baseline, self.settlement, self.result = baseline, settlement, result
        self.community = community = baseline.community
        self.periods, self.position = result.tables["periods"], baseline
        if "schedule" in result.tables:
            kws = [device.column(result.tables, "p_kw") for device, _ in community.devices]
            self.community = community = community.with_device_kw(kws)
            charged = self._cells("charged_kwh")[:, community.batteries.bus]
            self.position = Position(community, charged, self._cells("curtailed_kwh"))
        exchanged = (self.periods["import_kwh"] + self.periods["export_kwh"]).to_numpy()
        flows = community.totals[0] + community.totals[1] + exchanged
        self.peak, self.energy = flows.max() or 1.0, flows.sum() or 1.0
        self.money = community.turnover(exchanged)

    def _cells(self, column: str) -> np.ndarray:
        return self.result.tables["schedule"][column].to_numpy().reshape(len(self.periods), -1)

    def trades(self) -> list[float]:
        """They balance, keep within the meters and the dates, and are those of the tables."""
        community, position, (bought, sold, _, _) = (
            self.community,
            self.position,
            self.settlement.trades,
        )
        totals = [side.sum(axis=1) for side in self.settlement.traded]
        sides = (bought, position.deficit), (sold, position.surplus)
        if not community.all_belong:
            sides = (
                (bought, sides[0][1] * community.is_member),
                (sold, sides[1][1] * community.is_member),
            )
        local = self.result.tables["bills"]["local_kwh"].to_numpy().sum()
        return [
            apart(community.by_window(totals[0] - totals[1]), 0, self.peak),
            *(max((kwh - most).max(), -kwh.min()) / (10 * self.peak) for kwh, most in sides),
            figures(self.periods, self.peak, traded_kwh=totals[0]),
            apart(local, 2 * totals[0].sum(), self.energy),
        ]

    def energy_balance(self) -> list[float]:
        periods, (load, pv) = self.periods, self.community.totals
        taken = periods[["charged_kwh", "curtailed_kwh", "loss_kwh"]].to_numpy().sum(axis=1)
        left = load - pv + taken - periods["import_kwh"] + periods["export_kwh"]
        faults = [apart(self.community.by_window(left.to_numpy()), 0, self.peak)]
        if self.settlement.imported is None:
            rest = self.position.demand - periods["traded_kwh"]
            faults.append(figures(periods, self.peak, import_kwh=rest, loss_kwh=0))
        return faults

    def money_balance(self) -> list[float]:
        """What members pay is what retailers, the grid, the tax office and the operator get."""
        metrics, paid = self.result.metrics, self.result.tables["bills"]["cost"].to_numpy().sum()
        total = self.result.tables["statements"].sum(numeric_only=True, skipna=False)
        energy = total["import_cost"] - total["export_revenue"]
        if (taken := self.settlement.imported) is not None:
            energy = taken @ np.where(
                taken > 0, self.community.import_price, self.community.export_price
            )
        got = {
            "to_retailers": energy + total["standing_charge"],
            "sharing_fees": total["sharing_fee"],
            "vat": total["vat"],
        }
        kept = paid - sum(got.values())
        return [
            figures(metrics, self.money, operator_surplus=kept, **got),
            abs(kept) / self.money * (taken is None),
        ]

    def bills(self) -> list[float]:
        """Each member's, over the whole time, from the formula of a bill."""
        community, position, settlement = self.community, self.position, self.settlement
        tariffs, (bought, sold, _, money) = community.tariffs, settlement.trades
        price, taxed = np.nan_to_num(self.periods["price"].to_numpy())[:, None], 1 + tariffs.vat

        def over(amounts: np.ndarray, rate: np.ndarray) -> np.ndarray:
            by_tariff = np.broadcast_to(rate, taxed.shape).T @ amounts
            return by_tariff[tariffs.of_member, np.arange(amounts.shape[1])]

        def retail(own: Position) -> np.ndarray:
            return over(own.deficit, taxed * tariffs.import_price) - over(
                own.surplus, tariffs.export_price
            )

        standing = (
            over(community.is_billed, taxed * tariffs.standing) if tariffs.standing.any() else 0
        )
        alone = retail(self.baseline) + standing
        cost = alone if position is self.baseline else retail(position) + standing
        cost = cost - over(bought, taxed * tariffs.buy_limit) + over(sold, tariffs.export_price)
        paid, earned = (
            (over(money[0], taxed), money[1].sum(axis=0))
            if money
            else (over(bought, taxed * price), over(sold, price))
        )
        cost = cost + paid - earned + (0 * settlement.cost + settlement.adjustment).sum(axis=0)
        mean = np.where(np.add(*settlement.traded).any(axis=1), settlement.trades.price, np.nan)
        if settlement.roof_prices is not None:
            own = self._cells("price")
            spent = own * community.load - settlement.roof_prices * (community.load - position.net)
            bill = spent + tariffs.each(tariffs.fee) * position.deficit
            cost = bill.sum(axis=0) + over(bill * (position.net > 0), tariffs.vat) + standing
            cost, mean = (
                cost + over((position.net <= 0) * position.deficit, tariffs.vat * tariffs.fee),
                own.mean(axis=1),
            )
        local = over(bought, np.ones(1)) + over(sold, np.ones(1))
        meter = over(position.deficit, np.ones(1)) + over(position.surplus, np.ones(1))
        bills = self.result.tables["bills"]
        return [
            figures(bills, self.money, cost=cost, baseline_cost=alone, saving=alone - cost),
            figures(bills, self.energy, local_kwh=local, grid_kwh=meter - local),
            figures(self.periods, self.money / self.energy, price=mean),
            *self._statements(),
        ]

    def _statements(self) -> list[float]:
        """They add up, along their lines and over their months."""
        rows, bills = self.result.tables["statements"], self.result.tables["bills"]
        months, count = self.community.months[1], len(bills)
        money = rows[list(SIGNS)].to_numpy() @ list(SIGNS.values())

        def total(*names: str) -> np.ndarray:
            return rows[list(names)].to_numpy().reshape(count, -1).sum(axis=1)

        return [
            labels(
                rows,
                None,
                member=np.repeat(self.community.names, len(months)),
                month=months * count,
            ),
            figures(rows, self.money, cost=money, saving=rows["baseline_cost"] - money),
            figures(bills, self.money, cost=total("cost"), baseline_cost=total("baseline_cost")),
            figures(
                bills,
                self.energy,
                local_kwh=total("bought_kwh", "sold_kwh"),
                grid_kwh=total("import_kwh", "export_kwh"),
            ),
        ]

    def losses(self) -> float:
        """What trades cost their parties beyond their retailers' prices."""
        tariffs, settlement = self.community.tariffs, self.settlement
        (bought, sold), price = (
            settlement.traded,
            self.periods["price"].fillna(0).to_numpy()[:, None],
        )
        paid, earned = bought * price, sold * price
        if money := settlement.trades.money:
            (paid, earned), bought, sold = money, settlement.trades.bought, settlement.trades.sold
        each = tariffs.each if money else np.asarray
        dear, cheap = (
            paid - bought * each(tariffs.buy_limit),
            sold * each(tariffs.export_price) - earned,
        )
        return float(np.maximum(dear, cheap).max() / self.money)

    def totals(self, worth: Worth | None) -> list[float]:
        community, periods, metrics = self.community, self.periods, self.result.metrics
        bills, position, (load, pv) = self.result.tables["bills"], self.position, community.totals
        capacity = np.bincount(
            community.batteries.bus, community.batteries.capacity_kwh, len(bills)
        )
        curtailed = 0.0 if position.curtailed is None else position.curtailed.sum(axis=1)
        cost, saving = (bills[name].to_numpy() for name in ("cost", "saving"))
        sums = {"load_kwh": community.load.sum(axis=0), "pv_kwh": community.pv.sum(axis=0)}
        faults = [
            labels(bills, None, member=community.names) + labels(periods, community.periods),
            figures(bills, self.energy, **sums, battery_kwh=capacity),
            figures(periods, self.peak, load_kwh=load, pv_kwh=pv),
            figures(
                periods,
                self.peak,
                charged_kwh=position.charged.sum(axis=1),
                curtailed_kwh=curtailed,
            ),
            figures(
                periods, 1, import_price=community.import_price, export_price=community.export_price
            ),
            figures(metrics, self.money, total_cost=cost.sum(), worst_saving=saving.min()),
        ]
        kept = load.sum() - periods["import_kwh"].to_numpy().sum()
        for name, part, whole, size in (
            ("saving_pct", saving.sum(), abs((cost + saving).sum()), self.money),
            ("self_sufficiency_pct", kept, load.sum(), self.energy),
        ):
            if whole > 1e-9 * size:  # else it has no meaning
                faults.append(apart(metrics[name] * whole / 100, part, size))
        if worth:
            group = bills["member"].isin(self.result.tables["leaving_group"]["member"]).to_numpy()
            gain = worth.of_group(group) - saving @ group
            faults.append(
                figures(metrics, self.money, group_gain=gain, group_gain_is_exact=worth.is_exact)
            )
        return faults

    def schedule(self) -> list[float]:
        """It keeps to what the equipment can do, and its columns agree."""
        community, position, batteries = self.community, self.position, self.community.batteries
        stored, curtailed = batteries.stored(position.charged), self._cells("curtailed_kwh")
        beyond = [
            -stored,
            stored - batteries.capacity_kwh,
            abs(position.charged) - community.step_kwh,
        ]
        charged, held = np.zeros((2, *position.net.shape))
        charged[:, batteries.bus], held[:, batteries.bus] = position.charged, stored
        table, price = self.result.tables["schedule"], self.periods["price"].to_numpy()
        faults = [
            np.max(beyond / batteries.capacity_kwh, initial=0.0),
            np.maximum(-curtailed, curtailed - community.pv).max() / self.peak,
            figures(table, self.peak, net_kwh=position.net, charged_kwh=charged, stored_kwh=held),
            labels(table, community.periods, member=community.names),
        ]
        if self.settlement.prices is None:
            faults.append(
                apart(
                    table["price"],
                    price.repeat(len(community.names)),
                    self.money / self.energy,
                )
            )
        return faults
