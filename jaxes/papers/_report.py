"""The measured cells of an experiment, as tables and figures."""

import csv
import dataclasses
import html
import io
from pathlib import Path
from typing import Any

from jaxes.papers._experiment import Experiment, Row

_VERDICTS = {True: "yes", False: "NO", None: ""}


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.5g}"
    return "" if value is None else f"{value:,}" if type(value) is int else str(value)


def describe(row: Row) -> str:
    """A row in one line, each measured figure with the published one in brackets."""
    figures = [
        f"{name} {_text(value)}" + (f" [{_text(row.published[name])}]" if name in row.published else "")
        for name, value in row.measured.items()
        if not isinstance(value, list)
    ]
    verdict = {True: ": agrees", False: ": DISAGREES", None: ""}[row.agrees]
    return f"{row.name}: {', '.join(figures)}{verdict}"


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What `reproduce` measured for one table or figure. It prints as a table, also in a notebook.

    Attributes:
        rows: A `(name, measured, published, agrees)` for each cell; the middle two are dicts of figures.
    """

    _experiment: Experiment
    rows: list[Row]

    @property
    def name(self) -> str:
        """The name of the experiment."""
        return self._experiment.name

    @property
    def claims(self) -> dict[str, bool]:
        """What the paper says in words, and whether the measurements bear it out."""
        claims = self._experiment.claims
        return {} if claims is None else {text: bool(holds) for text, holds in claims(self.rows).items()}

    @property
    def agrees(self) -> bool:
        """Whether no cell disagrees with the paper and no claim fails."""
        return all(row.agrees is not False for row in self.rows) and all(self.claims.values())

    def records(self) -> list[dict[str, Any]]:
        """A flat dict for each cell, all with the same keys, as `pandas.DataFrame` takes them."""
        columns = dict.fromkeys(
            name
            for row in self.rows
            for name, value in (row.measured | row.published).items()
            if not isinstance(value, list)
        )
        compared = {name for row in self.rows for name in row.published}

        def record(row: Row) -> dict[str, Any]:
            values: dict[str, Any] = {"cell": row.name}
            for name in columns:
                values[name] = row.measured.get(name)
                if name in compared:
                    values[f"published_{name}"] = row.published.get(name)
            return values | ({"agrees": row.agrees} if compared else {})

        return [record(row) for row in self.rows]

    def _table(self) -> list[list[str]]:
        records = self.records()
        body = [
            [_VERDICTS[v] if k == "agrees" else _text(v) for k, v in record.items()] for record in records
        ]
        return [[name.replace("_", " ") for name in records[0]], *body]

    def to_markdown(self) -> str:
        """The table and the claims as Markdown."""
        header, *body = self._table()
        lines = [f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *body)]
        claims = [f"- {text}: {_VERDICTS[holds]}" for text, holds in self.claims.items()]
        return "\n".join(lines + ([""] if claims else []) + claims) + "\n"

    def to_csv(self) -> str:
        """The table as CSV, with all digits."""
        records, text = self.records(), io.StringIO()
        writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(records)
        return text.getvalue()

    def figure(self) -> Any:
        """The experiment's matplotlib figure, or None if it is a plain table. Needs the `plot` extra."""
        if self._experiment.draw is None:
            return None
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 4), layout="constrained")
        self._experiment.draw(figure, self.rows)
        return figure

    def __repr__(self) -> str:
        return f"{self.name}: {self._experiment.title}\n\n{self.to_markdown()}"

    def _repr_html_(self) -> str:
        rows = ("".join(f"<td>{html.escape(cell)}</td>" for cell in cells) for cells in self._table())
        claims = (f"<li>{html.escape(text)}: {_VERDICTS[holds]}</li>" for text, holds in self.claims.items())
        caption = f"<caption>{html.escape(self._experiment.title)}</caption>"
        return f"<table>{caption}<tr>{'</tr><tr>'.join(rows)}</tr></table><ul>{''.join(claims)}</ul>"


def write(report: Report, folder: Path) -> None:
    """Save a report as CSV, as Markdown and, if it has one, as a figure."""
    stem = report.name.replace("/", "-")
    (folder / f"{stem}.csv").write_text(report.to_csv(), encoding="utf-8")
    (folder / f"{stem}.md").write_text(report.to_markdown(), encoding="utf-8")
    figure = report.figure()
    if figure is not None:
        figure.savefig(folder / f"{stem}.png", dpi=110)
