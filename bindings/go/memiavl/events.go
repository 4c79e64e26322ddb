package memiavl

// #include "memiavl.h"
import "C"

import "strings"

// Log lines come in three levels, and metrics in three kinds.
const (
	EventInfo    EventKind = C.MEMIAVL_EVENT_KIND_INFO
	EventWarning EventKind = C.MEMIAVL_EVENT_KIND_WARNING
	EventError   EventKind = C.MEMIAVL_EVENT_KIND_ERROR
	EventCounter EventKind = C.MEMIAVL_EVENT_KIND_COUNTER // has grown by Value
	EventGauge   EventKind = C.MEMIAVL_EVENT_KIND_GAUGE   // is now Value
	EventSample  EventKind = C.MEMIAVL_EVENT_KIND_SAMPLE  // measured Value once
)

// TakeEvents returns what all databases in the process have reported since the last call.
// Events are collected from the first call on, and the latest 4096 are kept.
func TakeEvents() (events []Event) {
	var next C.MemiavlEvent
	for C.memiavl_next_event(&next) {
		event := Event{Kind: EventKind(next.kind), Text: string(takeBuffer(next.text)), Value: float64(next.value)}
		if event.Kind == EventCounter || event.Kind == EventGauge || event.Kind == EventSample {
			words := strings.Split(event.Text, " ")
			event.Text = words[0]
			for _, label := range words[1:] {
				name, value, _ := strings.Cut(label, "=")
				event.Labels = append(event.Labels, Label{name, value})
			}
		}
		events = append(events, event)
	}
	return events
}
