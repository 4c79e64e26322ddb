#!/usr/bin/env bash
# Checks the alert rules, the example for Prometheus and the dashboard's queries with promtool.
# `make test-network` checks that a node has the metrics which they name.
set -euo pipefail
cd "$(dirname "$0")/../monitoring"
promtool=${PROMTOOL:-promtool}

"$promtool" check config prometheus.yml
"$promtool" check rules --lint-fatal alerts.yml
"$promtool" test rules alerts_test.yml
for alert in $(sed -n 's/.*- alert: //p' alerts.yml); do
    for file in alerts_test.yml ../docs/operate/monitoring.md; do
        grep -qw "$alert" "$file" || { echo "$file lacks $alert" >&2; exit 1; }
    done
done

# promtool parses a query only as part of a rule. A string of JSON is one of YAML too.
queries=$(mktemp)
trap 'rm -f "$queries"' EXIT
{
    echo 'groups: [{name: dashboard, rules: ['
    grep -oE '"expr": "([^"\\]|\\.)*"' dashboard.json | sed 's/\$__rate_interval/5m/g' |
        awk '{ print "  {record: query" NR ", " $0 "}," }'
    echo '  ]}]'
} >"$queries"
"$promtool" check rules "$queries"
