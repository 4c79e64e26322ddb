package main

import (
	"fmt"
	"html"
	"maps"
	"slices"
	"strings"
)

// In pixels.
const (
	letterWidth = 7.0
	numberWidth = 52.0
	barHeight   = 18.0
	topMargin   = 56.0
)

const betterColour, worseColour = "#3b75af", "#c5443c"

// barChart has a row for each label, and a panel of bars for each column.
type barChart struct {
	title                 string
	columns               []string
	rows                  []row
	panelWidth, rowHeight float64
}

type row struct {
	label, detail string
	// One for each column; 0 where there is none.
	ratios []float64
}

// drawChart shows in SVG how many times better ours is: in each figure of one comparison, or in
// the headline figures of several.
func drawChart(comparisons []comparison) string {
	if len(comparisons) == 1 {
		return figuresChart(comparisons[0]).svg()
	}
	return workloadsChart(comparisons).svg()
}

func figuresChart(c comparison) barChart {
	chart := barChart{title: fmt.Sprintf("Times better than %s: %v", c.Peer, c.setup), columns: []string{""}, panelWidth: 470, rowHeight: 24}
	for _, figure := range slices.Sorted(maps.Keys(c.ratios)) {
		chart.rows = append(chart.rows, row{label: strings.ReplaceAll(figure, "_", " "), ratios: []float64{c.timesBetter(figure)}})
	}
	return chart
}

func workloadsChart(comparisons []comparison) barChart {
	peer := comparisons[0].Peer
	manyPeers := slices.ContainsFunc(comparisons, func(c comparison) bool { return c.Peer != peer })
	if manyPeers {
		peer = "each peer"
	}
	chart := barChart{title: "Times better than " + peer, panelWidth: 140, rowHeight: 36}
	columns := measuredHeadlines(comparisons)
	for _, column := range columns {
		chart.columns = append(chart.columns, column.title)
	}
	for _, c := range comparisons {
		next := row{label: c.Workload, detail: c.size()}
		if manyPeers {
			next.label += ", beside " + c.Peer
		}
		for _, column := range columns {
			next.ratios = append(next.ratios, c.timesBetter(column.figure))
		}
		chart.rows = append(chart.rows, next)
	}
	return chart
}

// svg puts the best row of the first column on top.
func (c barChart) svg() string {
	slices.SortStableFunc(c.rows, func(a, b row) int { return slices.Compare(b.ratios, a.ratios) })
	var letters int
	for _, next := range c.rows {
		letters = max(letters, len(next.label), len(next.detail))
	}
	left := letterWidth * float64(letters+3)
	width := max(left+c.panelWidth*float64(len(c.columns)), letterWidth*float64(len(c.title)+8))

	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%.0f" height="%.0f" font-family="sans-serif" font-size="13">`+"\n", width, c.top(len(c.rows))+24)
	fmt.Fprintln(&svg, `<rect width="100%" height="100%" fill="white"/>`)
	writeText(&svg, 10, 22, `font-weight="bold"`, c.title)
	for index, next := range c.rows {
		writeText(&svg, left-8, c.top(index)+14, `text-anchor="end"`, next.label)
		writeText(&svg, left-8, c.top(index)+27, `text-anchor="end" font-size="11" fill="#666"`, next.detail)
	}
	for column := range c.columns {
		c.writePanel(&svg, column, left+c.panelWidth*float64(column))
	}
	return svg.String() + "</svg>\n"
}

func (c barChart) top(row int) float64 { return topMargin + c.rowHeight*float64(row) }

// Each panel has its own scale, and a line where the stores are equal.
func (c barChart) writePanel(svg *strings.Builder, column int, left float64) {
	longest := 1.0
	for _, next := range c.rows {
		longest = max(longest, next.ratios[column])
	}
	unit, bottom := (c.panelWidth-numberWidth)/longest, c.top(len(c.rows))
	writeText(svg, left, topMargin-10, `font-weight="bold"`, c.columns[column])
	for index, next := range c.rows {
		ratio, top := next.ratios[column], c.top(index)
		label, colour := "no figure", betterColour
		if ratio < 1 {
			colour = worseColour
		}
		if ratio > 0 {
			label = times(ratio)
			fmt.Fprintf(svg, `<rect x="%.0f" y="%.0f" width="%.1f" height="%.0f" fill="%s"/>`, left, top, unit*ratio, barHeight, colour)
		}
		writeText(svg, left+unit*max(ratio, 1)+5, top+14, `text-anchor="start"`, label)
	}
	fmt.Fprintf(svg, `<path d="M%.1f %.0fV%.0f" stroke="black" stroke-dasharray="3"/>`, left+unit, topMargin-4, bottom)
	writeText(svg, left+unit, bottom+14, `text-anchor="middle"`, "equal")
}

// times keeps two digits, so that a small loss does not read as a draw.
func times(ratio float64) string {
	switch {
	case ratio < 1:
		return fmt.Sprintf("%.2f×", ratio)
	case ratio < 10:
		return fmt.Sprintf("%.1f×", ratio)
	}
	return fmt.Sprintf("%.0f×", ratio)
}

func writeText(svg *strings.Builder, x, y float64, attributes, text string) {
	if text != "" {
		fmt.Fprintf(svg, `<text x="%.1f" y="%.0f" %s>%s</text>`+"\n", x, y, attributes, html.EscapeString(text))
	}
}
