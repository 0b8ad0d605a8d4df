"""Who owns each row and column of a Form, and which copies of variables each atom keeps."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lemopt.decomposition.pac.form import Form


@dataclass(frozen=True, eq=False)
class Layout:
    """What the caller knows of a Program. Owners are -1, and numbers NaN, where it does not."""

    column_owner: np.ndarray
    row_owner: np.ndarray
    size: np.ndarray  # of each atom: how much depends on it
    worth: np.ndarray  # of each column: the usual cost of one more of it
    penalty: np.ndarray  # of each column: a first guess at its price's change for one more of it
    family: np.ndarray  # of each column: shared variables of one family adapt their steps together
    region: np.ndarray  # of each atom
    priced: np.ndarray  # the rows whose duals are wanted as prices
    x: np.ndarray  # a cold start
    duals: np.ndarray


@dataclass(frozen=True, eq=False)
class Atoms:
    """An atom has a copy of each column that stands in its rows."""

    row_owner: np.ndarray
    column_owner: np.ndarray
    copies: sp.csr_array  # the Form's matrix, with a column for each copy
    original: np.ndarray  # the column of each copy
    holder: np.ndarray  # the atom of each copy
    share: np.ndarray  # of its column's penalty
    penalty: np.ndarray
    worth: np.ndarray
    family: np.ndarray
    region: np.ndarray
    priced: np.ndarray

    @classmethod
    def of(cls, form: Form, layout: Layout) -> "Atoms":
        A, slacks = form.A.tocoo(), len(form.slack_rows)
        row_owner, column_owner = _owners(form, layout)
        columns = len(column_owner)
        keys, copy = np.unique(row_owner[A.row] * columns + A.col, return_inverse=True)
        holder, original = np.divmod(keys, columns)
        added = max(row_owner.max(), column_owner.max()) + 1 - len(layout.size)
        size = np.r_[layout.size, np.full(max(added, 0), layout.size.max())]
        unit, unknown = form.scaled.column_unit, np.full(slacks, np.nan)
        return cls(
            row_owner=row_owner,
            column_owner=column_owner,
            copies=sp.csr_array((A.data, (A.row, copy)), (A.shape[0], len(keys))),
            original=original,
            holder=holder,
            share=np.minimum(size[holder] / size[column_owner[original]], 1.0),
            penalty=_spread(form, np.r_[layout.penalty * unit**2, unknown], 2),
            worth=_spread(form, np.r_[layout.worth * unit, unknown], 1),
            family=np.r_[layout.family, np.full(slacks, -1)],
            region=np.r_[layout.region, np.zeros(max(added, 0), int)],
            priced=np.flatnonzero(np.isin(form.origin, layout.priced)),
        )

    @property
    def messages(self) -> int:
        """In one round: values go to each atom that holds copies, and prices come back."""
        owner = self.column_owner[self.original]
        pairs = (owner * len(self.region) + self.holder)[owner != self.holder]
        return 2 * len(np.unique(pairs))


def _owners(form: Form, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """A row with no owner goes to the one atom whose variables it has, or else to a new atom."""
    A, rows = form.A.tocoo(), len(form.b)
    row_owner = np.r_[layout.row_owner, -1][form.origin]
    column_owner = np.r_[layout.column_owner, np.full(len(form.slack_rows), -1)]
    count = len(layout.size)
    if (orphans := row_owner < 0).any():
        whole = np.where(form.origin < 0, len(layout.row_owner), form.origin)  # a cone is one row
        known = column_owner[A.col] >= 0
        at, owner = whole[A.row[known]], column_owner[A.col[known]]
        first, last = np.full(whole.max() + 1, count), np.full(whole.max() + 1, -1)
        np.minimum.at(first, at, owner)
        np.maximum.at(last, at, owner)
        alone = (first == last)[whole]
        row_owner[orphans & alone] = first[whole[orphans & alone]]
        apart = orphans & ~alone
        row_owner[apart] = count + np.unique(whole[apart], return_inverse=True)[1]
    last_row = np.full(len(column_owner), -1)
    np.maximum.at(last_row, A.col, A.row)
    fallback = np.r_[row_owner, 0][np.where(last_row < 0, rows, last_row)]
    return row_owner, np.where(column_owner < 0, fallback, column_owner)


def _spread(form: Form, values: np.ndarray, power: int) -> np.ndarray:
    """Each unknown value, such that its column counts in its rows as much as the known ones do."""
    weights, pieces = abs(form.A) ** power, form.pieces
    while (unknown := np.isnan(values)).any():
        give = weights @ np.where(unknown, 0.0, 1 / values)
        if len(form.cone_of):  # the rows of a cone count as one
            rows = form.slack_rows[form.first_head - form.variables :]
            cone = pieces[form.first_head :]
            give[rows] = np.bincount(cone, give[rows])[cone] / np.bincount(cone)[cone]
        found = weights.T @ np.divide(1, give, out=np.zeros(len(give)), where=give > 0)
        if not (unknown & (found > 0)).any():
            return np.where(unknown, np.nanmedian(values), values)
        values = np.where(unknown & (found > 0), found, values)
    return values
