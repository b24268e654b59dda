"""The chart of docs/performance.md: each ratio against the fastest peer, and the arithmetic saved."""

import math
from html import escape
from typing import Any

_WIDTH, _LEFT, _RIGHT, _TOP, _ROW, _GAP = 720, 190, 660, 56, 20, 12
_PHASES = {"train": ("training", "#2b6cb0"), "infer": ("prediction", "#dd8a1f")}


def _text(x: float, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x:.0f}" y="{y + 4.5:.0f}" text-anchor="{anchor}">{escape(words)}</text>'


def _tick(x: float, y: float) -> str:
    return f'<rect x="{x - 1.5:.1f}" y="{y - 9}" width="3" height="18"/>'


def _saved(result: dict[str, Any]) -> float:
    return result["torch_details"]["flops"] / result["jax_details"]["flops"]


def chart(runs: list[dict[str, Any]]) -> str:
    """An SVG of bars from 1 on a logarithmic axis, for runs that have both phases and a PyTorch side."""
    ratios = [x for run in runs for phase in _PHASES for x in (run[phase]["ratio"], _saved(run[phase]))]
    low, high = min(0, math.floor(math.log2(min(ratios)))), max(1, math.ceil(math.log2(max(ratios))))
    bottom = _TOP + len(runs) * (2 * _ROW + _GAP) - _GAP

    def place(ratio: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * (math.log2(ratio) - low) / (high - low)

    parts = [_text(12, 20, "Times the speed of the fastest peer")]
    parts += [_tick(470, 20), _text(480, 20, "the gain from less arithmetic alone")]
    for power in range(low, high + 1):
        x = place(2**power)
        parts.append(f'<path d="M{x:.0f} {_TOP - 16}V{bottom - 4}" stroke="{"#ddd" if power else "#555"}"/>')
        parts.append(_text(x, bottom + 8, f"{2**power:g}×", "middle"))
    for index, run in enumerate(runs):
        top = _TOP + index * (2 * _ROW + _GAP)
        parts.append(_text(12, top + _ROW / 2, run["model"]))
        for y, (phase, (name, colour)) in zip((top, top + _ROW), _PHASES.items(), strict=True):
            result = run[phase]
            start, end = sorted((place(1), place(result["ratio"])))
            saved = place(_saved(result))
            parts += [
                _text(_LEFT - 10, y, name, "end"),
                f'<rect x="{start:.0f}" y="{y - 7}" width="{end - start:.0f}" height="14" fill="{colour}"/>',
                _tick(saved, y),
                _text(max(end, saved) + 8, y, f"{result['ratio']:.1f}×"),
            ]
    height = bottom + 26
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{height}"'
            f' viewBox="0 0 {_WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#222">',
            f'<rect width="{_WIDTH}" height="{height}" fill="#fff"/>',
            *parts,
            "</svg>\n",
        ]
    )
