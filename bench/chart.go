package main

import (
	"cmp"
	"fmt"
	"html"
	"maps"
	"os"
	"slices"
	"strings"
)

const (
	labelWidth = 250.0
	barsWidth  = 400.0
	rowHeight  = 24
	topMargin  = 40
)

// writeChart draws, as SVG, how many times better ours is in each figure that both stores have.
func writeChart(path, title string, ours, theirs series) error {
	ratios := map[string]float64{}
	longest := 1.0
	for figure := range ours {
		if ratio, ok := timesBetter(figure, ours, theirs); ok {
			ratios[figure], longest = ratio, max(longest, ratio)
		}
	}
	figures := slices.SortedFunc(maps.Keys(ratios), func(a, b string) int { return cmp.Compare(ratios[b], ratios[a]) })
	bottom := topMargin + rowHeight*len(figures)

	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="720" height="%d" font-family="sans-serif" font-size="13">`+"\n", bottom+24)
	fmt.Fprintln(&svg, `<rect width="100%" height="100%" fill="white"/>`)
	fmt.Fprintf(&svg, `<text x="10" y="22" font-weight="bold">%s</text>`+"\n", html.EscapeString(title))
	even := labelWidth + barsWidth/longest
	for row, figure := range figures {
		y, width := topMargin+rowHeight*row, barsWidth*ratios[figure]/longest
		label := html.EscapeString(strings.ReplaceAll(figure, "_", " "))
		fmt.Fprintf(&svg, `<text x="%.0f" y="%d" text-anchor="end">%s</text>`, labelWidth-8, y+14, label)
		fmt.Fprintf(&svg, `<rect x="%.0f" y="%d" width="%.1f" height="18" fill="#3b75af"/>`, labelWidth, y, width)
		fmt.Fprintf(&svg, `<text x="%.1f" y="%d">%.1f×</text>`+"\n", max(labelWidth+width, even)+6, y+14, ratios[figure])
	}
	fmt.Fprintf(&svg, `<path d="M%.1f %dV%d" stroke="black" stroke-dasharray="3"/>`, even, topMargin-4, bottom)
	fmt.Fprintf(&svg, `<text x="%.1f" y="%d" text-anchor="middle">equal</text>`+"\n</svg>\n", even, bottom+14)
	return os.WriteFile(path, []byte(svg.String()), 0o644)
}
