package cli

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/underspan/underspan/agent/internal/admin"
	"github.com/underspan/underspan/export"
	"github.com/underspan/underspan/internal/printable"
)

func (a *app) viewCommand() *cobra.Command {
	var listen, tokenFile string
	cmd := &cobra.Command{
		Use:   "view FILE...",
		Short: "Open files of OTLP traces in the viewer",
		Long: "Serve the viewer for what the file exporter or the Collector's file exporter wrote, until Ctrl-C.\n" +
			"It needs no root. `top` and `traces` can ask it too, with --addr.",
		RunE: func(cmd *cobra.Command, paths []string) error {
			if len(paths) == 0 {
				return misuse(cmd, "give the FILE to open")
			}
			token, err := a.token(tokenFile)
			if err != nil {
				return err
			}
			if token == "" && !admin.IsLoopback(listen) {
				return misuse(cmd, fmt.Sprintf("--listen %q is not a loopback HOST:PORT, so it needs UNDERSPAN_TOKEN or --token-file", listen))
			}
			log := slog.New(slog.NewTextHandler(a.Stderr, nil))
			return a.view(cmd, paths, admin.Options{Addr: listen, Token: token, FilesOnly: true, Log: log})
		},
	}
	cmd.Flags().StringVar(&listen, "listen", "127.0.0.1:0", "serve the page on `ADDR`; port 0 is any free one")
	cmd.Flags().StringVar(&tokenFile, "token-file", "", "ask for the token in `FILE`, in place of UNDERSPAN_TOKEN")
	return cmd
}

func (a *app) view(cmd *cobra.Command, paths []string, o admin.Options) (err error) {
	if o.Traces, err = export.OpenFiles(a.Version, paths...); err != nil {
		return err
	}
	overview := o.Traces.Overview(0, false)
	for _, warning := range overview.Warnings {
		fmt.Fprintln(a.Stderr, "underspan: warning:", printable.Escape(warning))
	}
	return untilInterrupted(cmd, func(ctx context.Context) error {
		server, err := admin.Listen(o)
		if err != nil {
			return err
		}
		server.SetReady(true)
		fmt.Fprintf(a.Stdout, "Showing %d spans at http://%s/ until Ctrl-C\n", overview.Store.Spans, server.Addr())
		<-ctx.Done()
		return server.Close()
	})
}
