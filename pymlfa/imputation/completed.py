"""Hold the completed data sets, as the original frame and its imputed cells.

A completed frame is built when it is asked for. For export the frames are numbered as "blocks":
block 0 is the incomplete original, and blocks 1 to m are the imputations.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import overload

import pandas as pd
import xarray as xr

from pymlfa.data.columns import LABELS, as_frame
from pymlfa.errors import DataError
from pymlfa.files import CODES, DESCRIPTIONS, PathLike
from pymlfa.imputation.columns import Added, Imputed
from pymlfa.imputation.edits import LentFrames, is_unchanged, stack_edited
from pymlfa.imputation.export import Format, export
from pymlfa.imputation.outside import imputed_cells
from pymlfa.imputation.stack import Stack
from pymlfa.imputation.verdict import Verdict


class Imputations(Sequence[pd.DataFrame]):
    """The completed frames that `multiple_imputation` and `impute` return.

    A change to a frame is kept, and `to_long`, `export` and `plot_imputed` see it.

    Attributes
    ----------
    fit : xarray.DataTree or None
        The fit that they were drawn from. Imputations from `from_frames` have none.
    verdict : Verdict or None
        For an `imputation_model`, whether they are usable, and how each column was imputed.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> scores = mlfa.datasets.simulate_growth(100, missing=0.1, random_seed=1)
    >>> fit = mlfa.sample(mlfa.mixed_response(scores), random_seed=1, progressbar=False)
    >>> imputations = mlfa.impute(fit, 5, progressbar=False)
    >>> len(imputations), imputations[0].shape == imputations.original.shape
    (5, True)
    >>> for frame in imputations:
    ...     frame["gain"] = frame["t4"] - frame["t1"]
    >>> "gain" in imputations.to_long()
    True
    """

    def __init__(
        self,
        count: int,
        original: pd.DataFrame,
        known: pd.DataFrame,
        cells: Mapping[str, Imputed],
        latents: Mapping[str, Added],
        categorical: Sequence[str],
        fit: xr.DataTree | None = None,
        verdict: Verdict | None = None,
    ) -> None:
        """Keep the parts of `count` imputations.

        `known` is the original with each cluster's values copied to all its rows. `cells` holds the
        imputed cells, and `latents` the added columns. `categorical` names the columns that the
        model treats as categories.
        """
        self._count, self._original, self._known = count, original, known
        self._latents, self._categorical, self._cells = latents, categorical, cells
        self._lent = LentFrames()
        self.fit, self.verdict = fit, verdict

    @classmethod
    def from_frames(cls, data: pd.DataFrame, frames: Iterable[pd.DataFrame]) -> "Imputations":
        """Take in imputations from elsewhere, to export or plot them.

        Parameters
        ----------
        data : pandas.DataFrame
            The incomplete data.
        frames : list of pandas.DataFrame
            Its completions, with the same index and observed values. They may have more columns.

        Returns
        -------
        Imputations

        Examples
        --------
        >>> import pandas as pd
        >>> import pymlfa as mlfa
        >>> data = pd.DataFrame({"x": [1.0, None, 3.0]})
        >>> mlfa.Imputations.from_frames(data, [data.fillna(1.5), data.fillna(2.5)])
        <2 imputations of 1 cells in 3 rows and 1 columns>
        """
        if isinstance(frames, pd.DataFrame) or not (given := list(frames)):
            raise DataError("frames must be a list with a completed frame for each imputation.")
        original, completed = as_frame(data).copy(), [as_frame(frame).copy() for frame in given]
        cells = imputed_cells(original, completed)
        categorical = [name for name in cells if original[name].dtype.kind in "Ob"]
        result = cls(len(completed), original, original, cells, {}, categorical)
        result._lent.frames |= dict(enumerate(map(result._labelled, completed)))
        return result

    def map(self, function: Callable[[pd.DataFrame], pd.DataFrame]) -> "Imputations":
        """Return new imputations, in which a function has changed each frame's columns.

        Parameters
        ----------
        function : callable
            From a copy of a completed frame to a frame with the same rows.

        Returns
        -------
        Imputations
            These imputations stay as they are.

        Examples
        --------
        >>> import pandas as pd
        >>> import pymlfa as mlfa
        >>> data = pd.DataFrame({"x": [1.0, None, 3.0]})
        >>> imputations = mlfa.Imputations.from_frames(data, [data.fillna(1.5), data.fillna(2.5)])
        >>> imputations.map(lambda frame: frame.assign(twice=2 * frame["x"]))[1]["twice"].tolist()
        [2.0, 5.0, 6.0]
        """
        result = copy.copy(self)
        result._lent = LentFrames()
        for position, frame in enumerate(self):
            changed = function(frame.copy())
            if not isinstance(changed, pd.DataFrame) or not changed.index.equals(frame.index):
                raise DataError(
                    "The function must return a frame with the same rows and index. For anything "
                    "else, such as a fitted model, use a list comprehension."
                )
            # A copy, in case the function returns the same frame each time.
            result._lent.frames[position] = changed.copy(deep=False)
        return result

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        cells = sum(len(x.rows) for x in self._cells.values())
        cells += (self._known.count() - self._original.count().to_numpy()).sum()
        rows, columns = self._original.shape
        judged = "" if self.verdict is None else f" ({'usable' if self.verdict else 'NOT usable'})"
        return (
            f"<{self._count} imputations of {cells:,} cells in {rows:,} rows and {columns} "
            f"columns{''.join(f', with {name}' for name in self._latents)}{judged}>"
        )

    @overload
    def __getitem__(self, position: int) -> pd.DataFrame: ...

    @overload
    def __getitem__(self, position: slice) -> list[pd.DataFrame]: ...

    def __getitem__(self, position: int | slice) -> pd.DataFrame | list[pd.DataFrame]:
        chosen = range(self._count)[position]
        if isinstance(chosen, range):
            return [self[k] for k in chosen]
        return self._lent.lend(chosen, self._unedited)

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (self[k] for k in range(self._count))

    @property
    def original(self) -> pd.DataFrame:
        """A copy of the incomplete data, as they were before any change to the frames."""
        return self._labelled(self._original.copy())

    def _labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give the frame the user's own column labels, which may not have been strings."""
        labels, frame.attrs = self._original.attrs.get(LABELS), {}
        return frame.rename(columns=labels) if labels else frame

    def _unedited(self, position: int) -> pd.DataFrame:
        return self._labelled(self._block(position + 1))

    def _block(self, number: int) -> pd.DataFrame:
        """Build block `number`. In block 0, the original, the added columns are missing."""
        frame = (self._known if number else self._original).copy(deep=False)
        if number:
            for name, imputed in self._cells.items():
                frame[name] = imputed.fill(frame[name], number - 1).array
                if self._known[name].dtype == object:
                    frame[name] = frame[name].astype(object)
        for name, added in self._latents.items():
            frame[name] = added.column(number)
        return frame

    @property
    def _stack(self) -> Stack:
        """The blocks to export, with any changes that the user has made to the frames."""
        codes, descriptions = (self._original.attrs.get(key, {}) for key in (CODES, DESCRIPTIONS))
        lent = dict(self._lent.frames)
        if all(is_unchanged(frame, self._unedited(k)) for k, frame in lent.items()):
            return Stack(self._block, self._count, self._categorical, codes, descriptions)
        frames = [lent[k] if k in lent else self._unedited(k) for k in range(self._count)]
        blocks, edited = stack_edited(frames, self._block)
        return Stack(
            blocks.__getitem__, self._count, self._categorical, codes, descriptions, edited
        )

    def to_long(self) -> pd.DataFrame:
        """Stack the original and the completed frames, as mice does.

        Returns
        -------
        pandas.DataFrame
            ``.imp`` is 0 for the original, and ``.id`` numbers the rows of a block from 1. An index
            that is more than the rows' positions becomes a column.

        Examples
        --------
        >>> import pymlfa as mlfa
        >>> scores = mlfa.datasets.simulate_growth(100, missing=0.1, random_seed=1)
        >>> fit = mlfa.sample(mlfa.mixed_response(scores), random_seed=1, progressbar=False)
        >>> long = mlfa.impute(fit, 5, progressbar=False).to_long()
        >>> list(long.columns[:2]), len(long)
        (['.imp', '.id'], 600)
        """
        stack = self._stack
        if {".imp", ".id"} & set(stack.names):
            raise DataError("The data have a column '.imp' or '.id' of their own. Rename it.")
        return self._labelled(stack.long(".imp", ".id"))

    def export(
        self,
        path: PathLike,
        format: Format | None = None,
        *,
        overwrite: bool = False,
        spreadsheet: bool = False,
    ) -> dict[str, str]:
        """Write the imputations for another program, whole or not at all.

        Parameters
        ----------
        path : str or path
            For Mplus it names the list file, and the other files are written beside it. A CSV
            file with categories gets a script ``<path>.R`` that reads them in their order.
        format : {"csv", "stata", "spss", "mplus", "netcdf"}, optional
            By default from the suffix: ``.csv``, ``.dta``, ``.sav``, ``.dat`` or ``.nc``.
        overwrite : bool, default False
        spreadsheet : bool, default False
            In a CSV file, put an apostrophe before text that a spreadsheet would run as a formula.

        Returns
        -------
        dict
            The new name of each column that the format made it rename. A warning lists them too.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import pymlfa as mlfa
        >>> scores = mlfa.datasets.simulate_growth(100, missing=0.1, random_seed=1)
        >>> fit = mlfa.sample(mlfa.mixed_response(scores), random_seed=1, progressbar=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mlfa.impute(fit, 5, progressbar=False).export(pathlib.Path(folder) / "scores.dta")
        {}
        """
        return export(self._stack, path, format, overwrite, spreadsheet)
