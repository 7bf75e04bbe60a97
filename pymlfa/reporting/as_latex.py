"""Write a report's parts as a LaTeX document, whose tables can be copied into a paper.

It needs only the packages booktabs, longtable and geometry, and compiles with pdflatex, xelatex or
lualatex. Names outside the Latin and Greek alphabets need one of the last two, and a font for them.
"""

import unicodedata

from pymlfa.reporting.document import (
    ITALIC_COLUMNS,
    Bullets,
    Code,
    Heading,
    Paragraph,
    Part,
    Table,
    printable,
)

_PREAMBLE = r"""% Compile twice: the first run only measures the tables' columns.
% Names outside the Latin and Greek alphabets need xelatex or lualatex, and a font for them.
\documentclass[11pt]{article}
\usepackage{iftex}
\ifPDFTeX\usepackage[T1]{fontenc}\usepackage{lmodern}\else\usepackage{fontspec}\fi
\usepackage[margin=2.3cm]{geometry}
\usepackage{array,booktabs,longtable}
\setlength{\parindent}{0pt}\setlength{\parskip}{0.6em}
\setlength{\LTleft}{0pt}\setlength{\LTpre}{4pt}\setlength{\LTpost}{0pt}
\setlength{\emergencystretch}{3em}
\newcounter{reporttable}
\begin{document}"""

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma"
_ESCAPES = str.maketrans(
    {x: f"\\{x}" for x in "#$%&_{}"}
    # Braces keep a bracket or a star from being read as an option of the line break before it.
    | {x: f"{{{x}}}" for x in "[]*"}
    | {
        unicodedata.lookup(f"GREEK SMALL LETTER {x.replace('lambda', 'lamda')}"): f"$\\{x}$"
        for x in f"{_GREEK} tau upsilon phi chi psi omega".split()
    }
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\textquotedbl{}",
        "'": r"\textquotesingle{}",
        "-": "-{}",
        "\u2192": r"$\rightarrow$",
        "\u2194": r"$\leftrightarrow$",
        "\u2212": "$-$",
        "\u2264": r"$\leq$",
        "\u2265": r"$\geq$",
    }
)
# A column of words is wrapped if the table would otherwise be wider than so many characters.
_WIDTH = 92


def as_latex(title: str, parts: list[Part]) -> str:
    blocks = [_PREAMBLE, f"{{\\LARGE {title}\\par}}"]
    for part in parts:
        match part:
            case Heading(text):
                blocks.append(f"\\section*{{{_escaped(text)}}}")
            case Paragraph(text):
                blocks.append(_escaped(text))
            case Bullets(items):
                lines = [f"\\item {_escaped(item)}" for item in items]
                blocks.append("\n".join([r"\begin{itemize}", *lines, r"\end{itemize}"]))
            case Code(text):
                lines = [f"\\mbox{{}}{_escaped(line)}" for line in text.splitlines()]
                opening = r"\begin{quote}\ttfamily\small\raggedright"
                blocks.append("\n".join([opening, "\\\\\n".join(lines), r"\end{quote}"]))
            case Table():
                blocks.append(_table(part))
    return "\n\n".join([*blocks, r"\end{document}"]) + "\n"


def _escaped(text: str) -> str:
    return printable(text).translate(_ESCAPES)


def _column_types(table: Table) -> str:
    """Give the columns of words a width at which they wrap, if the table would be too wide."""
    rows = [row for row in [table.columns, *table.rows] if not isinstance(row, str)]
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    if sum(widths) <= _WIDTH:
        return table.alignment
    pairs = list(zip(widths, table.alignment, strict=True))
    of_words = sum(width**0.5 for width, side in pairs if side == "l")
    room = max(_WIDTH - sum(width for width, side in pairs if side == "r"), 20) / _WIDTH
    wrapped = ">{{\\raggedright\\arraybackslash}}p{{\\dimexpr {:.2f}\\linewidth-2\\tabcolsep}}"
    return "".join(
        wrapped.format(room * width**0.5 / of_words) if side == "l" else side
        for width, side in pairs
    )


def _table(table: Table) -> str:
    count = len(table.columns)
    header = [f"\\textit{{{x}}}" if x in ITALIC_COLUMNS else _escaped(x) for x in table.columns]
    rows = [
        f"\\addlinespace\\multicolumn{{{count}}}{{@{{}}l}}{{\\textit{{{_escaped(row)}}}}} \\\\*"
        if isinstance(row, str)
        else " & ".join(map(_escaped, row)) + r" \\"
        for row in table.rows
    ]
    lines = [
        r"\stepcounter{reporttable}\medskip\textbf{Table \thereporttable}\\*",
        f"\\textit{{{_escaped(table.title)}}}\\par\\nopagebreak",
        f"{{\\small\\begin{{longtable}}{{{_column_types(table)}}}",
        f"\\toprule {' & '.join(header)} \\\\ \\midrule\\endhead",
        r"\bottomrule\endfoot",
        *rows,
        r"\end{longtable}}",
    ]
    note = [f"{{\\small\\textit{{Note.}} {_escaped(table.note)}\\par}}"] if table.note else []
    return "\n".join(lines + note)
