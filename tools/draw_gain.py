"""Draw the README's figure from the stored simulation study.

Usage: python tools/draw_gain.py
"""

from pathlib import Path

from transglmc import data
from transglmc.display.simulation import plot_errors
from transglmc.display.style import use_style


def main() -> None:
    """Write docs/gain.png."""
    use_style()
    results = data.results("simulation").query("rule == 'min' and method != 'Known cluster'")
    plot_errors(results).savefig(Path(__file__).parents[1] / "docs" / "gain.png", dpi=110)


if __name__ == "__main__":
    main()
