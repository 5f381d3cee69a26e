package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/underspan/underspan/agent/internal/admin"
	"github.com/underspan/underspan/agent/internal/display"
	"github.com/underspan/underspan/agent/internal/viewer/terminal"
	"github.com/underspan/underspan/internal/screen"
	"github.com/underspan/underspan/internal/traces"
)

const (
	followInterval = time.Second
	defaultTraces  = 20
)

func (a *app) tracesCommand() *cobra.Command {
	var r remote
	var q traces.Query
	var follow, asJSON bool
	cmd := &cobra.Command{
		Use:   "traces [ID]",
		Short: "List a running agent's recent traces, or show one as a waterfall",
		Long: "List a running agent's recent traces, newest first. A trace is listed if one of its spans meets every\n" +
			"filter. With an ID, or the start of one, show that trace with self times and its critical path.",
		Example: "  underspan traces --service checkout --min 500ms\n  underspan traces --error --follow\n  underspan traces 4bf92f35",
		Args:    func(cmd *cobra.Command, args []string) error { return noArguments(cmd, args[min(len(args), 1):]) },
		RunE: func(cmd *cobra.Command, args []string) error {
			if _, err := traces.ParseQuery(q.Values()); err != nil {
				return misuse(cmd, "--"+err.Error())
			}
			if len(args) == 1 && (follow || q != traces.Query{}) {
				return misuse(cmd, "give a trace's ID or filters, not both")
			}
			if follow && q.Slowest {
				return misuse(cmd, "--follow prints traces as they end, so it cannot sort by --slowest; use --min")
			}
			return untilInterrupted(cmd, func(ctx context.Context) error {
				return a.ask(r, func(client admin.Client) error {
					switch {
					case len(args) == 1:
						return a.showTrace(ctx, client, strings.ToLower(args[0]), asJSON)
					case follow:
						return a.followTraces(ctx, client, q, asJSON)
					}
					return a.listTraces(ctx, client, q, asJSON)
				})
			})
		},
	}
	flags := cmd.Flags()
	r.addFlags(flags)
	flags.StringVar(&q.Service, "service", "", "only with a span of the service `NAME`, or NAMESPACE/NAME")
	flags.StringVar(&q.Route, "route", "", "only with a span of this `ROUTE`, with or without its method")
	flags.StringVar(&q.Text, "text", "", "only with `TEXT` in a span's name or attributes")
	flags.DurationVar(&q.Min, "min", 0, "only with a span of at least `TIME`")
	flags.DurationVar(&q.Max, "max", 0, "only with a span of at most `TIME`")
	flags.BoolVar(&q.Failed, "error", false, "only with a failed span")
	flags.BoolVar(&q.Slowest, "slowest", false, "put the slowest first")
	flags.IntVar(&q.Limit, "limit", 0, "list at most `N` (default 20; with --follow, 100 a second)")
	flags.BoolVarP(&follow, "follow", "f", false, "print traces as they end, until Ctrl-C")
	flags.BoolVar(&asJSON, "json", false, "print JSON; a list has one trace a line")
	return cmd
}

func (a *app) listTraces(ctx context.Context, client admin.Client, q traces.Query, asJSON bool) error {
	if q.Limit == 0 {
		q.Limit = defaultTraces
	}
	results, err := client.Search(ctx, q)
	if err != nil {
		return err
	}
	if len(results.Traces) == 0 {
		fmt.Fprintln(a.Stderr, "No trace matches. `underspan status` shows which processes are traced.")
		return nil
	}
	return a.printTraces(results, true, asJSON)
}

func (a *app) followTraces(ctx context.Context, client admin.Client, q traces.Query, asJSON bool) error {
	printed := 0
	return client.Follow(ctx, q, followInterval, func(results *traces.Results) error {
		printed++
		return a.printTraces(results, printed == 1, asJSON)
	})
}

func (a *app) printTraces(results *traces.Results, titles, asJSON bool) error {
	page := screen.For(a.Stdout, a.Getenv)
	if asJSON {
		for _, t := range results.Traces {
			line, err := json.Marshal(t)
			if err != nil {
				return err
			}
			fmt.Fprintln(page, display.EscapeJSON(string(line)))
		}
	} else {
		terminal.List(page, results.Traces, titles)
	}
	_, err := page.WriteTo(a.Stdout)
	if results.More {
		fmt.Fprintln(a.Stderr, "More traces match; add a filter, or raise --limit.")
	}
	return err
}

func (a *app) showTrace(ctx context.Context, client admin.Client, id string, asJSON bool) error {
	id, err := completeID(ctx, client, id)
	if err != nil {
		return err
	}
	trace, err := client.Trace(ctx, id)
	if err != nil {
		return err
	}
	if asJSON {
		return printJSON(a.Stdout, trace)
	}
	page := screen.For(a.Stdout, a.Getenv)
	terminal.Trace(page, trace)
	_, err = page.WriteTo(a.Stdout)
	return err
}

// completeID finds the one trace whose ID has this start.
func completeID(ctx context.Context, client admin.Client, start string) (string, error) {
	const digits = 2 * 16
	if len(start) < traces.MinIDDigits || len(start) > digits || strings.Trim(start, "0123456789abcdef") != "" {
		return "", UsageError(fmt.Errorf("%q is not a trace ID; give %d to %d of its hexadecimal digits", start, traces.MinIDDigits, digits))
	}
	if len(start) == digits {
		return start, nil
	}
	results, err := client.Search(ctx, traces.Query{Text: start, Limit: traces.MaxLimit})
	if err != nil {
		return "", err
	}
	found := slices.DeleteFunc(results.Traces, func(t traces.Summary) bool { return !strings.HasPrefix(t.ID, start) })
	switch {
	case len(found) > 1 || results.More:
		return "", fmt.Errorf("several traces match %s; give more digits", start)
	case len(found) == 1:
		return found[0].ID, nil
	case len(start) == digits/2: // a whole 64-bit ID
		return start, nil
	}
	return "", fmt.Errorf("no trace here has an ID that starts with %s; `underspan traces` lists the recent ones", start)
}
