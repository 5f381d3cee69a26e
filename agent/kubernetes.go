package agent

import (
	"context"
	"log/slog"
	"os"
	"sync"

	"github.com/underspan/underspan/agent/internal/config"
	"github.com/underspan/underspan/agent/internal/discovery/container"
	"github.com/underspan/underspan/agent/internal/discovery/kube"
	"github.com/underspan/underspan/internal/span"
)

// newCluster returns nil without Kubernetes. It sends nothing.
func (a *app) newCluster(cfg *config.Config, locator *container.Locator, log *slog.Logger) (*kube.Cluster, error) {
	if cfg.KubeNode == "" {
		return nil, nil
	}
	own, _ := locator.Locate(uint32(os.Getpid()))
	return kube.New(kube.Options{
		Node: cfg.KubeNode, Kubeconfig: cfg.Kubeconfig, Peers: cfg.KubePeers, Settings: cfg.Kubernetes,
		OwnContainer: own.ID, Getenv: a.getenv, Version: a.version, Log: log,
	})
}

// watchCluster returns once the pods are known, or it is not worth waiting for them.
func (s *stages) watchCluster(ctx context.Context, background *sync.WaitGroup) {
	if s.cluster != nil {
		background.Go(func() { s.cluster.Run(ctx) })
		s.cluster.Await(ctx)
	}
}

// placed returns a function that completes each span with what the cluster knows, and then gives it to next.
func (s *stages) placed(next func(*span.Span)) func(*span.Span) {
	if s.cluster == nil {
		return next
	}
	return func(sp *span.Span) {
		s.cluster.NamePeer(sp)
		s.metadataQueue.Pass(sp, next)
	}
}
