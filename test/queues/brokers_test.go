package queues

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	h "github.com/underspan/underspan/test/internal/harness"
)

// cached returns a path in the project's cache, where `scripts/deps test-extra` has put something.
func cached(t *testing.T, name string) string {
	cache, err := os.UserCacheDir()
	h.Check(t, err)
	path := filepath.Join(cache, "underspan", name)
	if _, err := os.Stat(path); err != nil {
		h.Missing(t, path+", which `scripts/deps test-extra` installs")
	}
	return path
}

func build(t *testing.T, folder string) string {
	program := filepath.Join(t.TempDir(), folder)
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", program, "./"+folder).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	return program
}

// compile returns the folder of a program's classes.
func compile(t *testing.T, class string) string {
	classes := t.TempDir()
	h.Outside.Run(t, h.Tool(t, "javac"), "-proc:none", "-cp", cached(t, "queues")+"/*", "-d", classes, "java/"+class+".java")
	return classes
}

// java is the start of a command line that needs little memory, and little time to compile.
func java(t *testing.T, classes string) []string {
	return []string{h.Tool(t, "java"), "-Xmx256m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp", classes + ":" + cached(t, "queues") + "/*"}
}

// The servers are not traced, and none of these functions waits for one.

func startKafka(t *testing.T) *h.Process {
	dir, addr, controller := t.TempDir(), h.Outside.FreeAddr(t), h.Outside.FreeAddr(t)
	settings := filepath.Join(dir, "server.properties")
	h.Check(t, os.WriteFile(settings, fmt.Appendf(nil, `
		process.roles=broker,controller
		node.id=1
		listeners=PLAINTEXT://%s,CONTROLLER://%s
		controller.listener.names=CONTROLLER
		controller.quorum.voters=1@%[2]s
		log.dirs=%s/log
		log.cleaner.dedupe.buffer.size=2000000
		offsets.topic.replication.factor=1
		offsets.topic.num.partitions=1
		group.initial.rebalance.delay.ms=0
	`, addr, controller, dir), 0o600))
	script := `"$@" kafka.tools.StorageTool format -t underspan-cluster-test -c $SETTINGS; exec "$@" kafka.Kafka $SETTINGS`
	broker := h.Outside.Start(t, h.Command{Args: append([]string{"/bin/sh", "-ec", script, "sh"}, java(t, dir)...), Env: []string{"SETTINGS=" + settings}})
	broker.Addr = addr
	return broker
}

func createTopic(t *testing.T, broker, topic string) {
	client, err := kgo.NewClient(kgo.SeedBrokers(broker))
	h.Check(t, err)
	defer client.Close()
	request := kmsg.NewPtrCreateTopicsRequest()
	request.Topics = []kmsg.CreateTopicsRequestTopic{{Topic: topic, NumPartitions: 3, ReplicationFactor: 1}}
	h.Eventually(t, func() error {
		response, err := request.RequestWith(t.Context(), client)
		if err == nil && response.Topics[0].ErrorCode != 0 {
			err = fmt.Errorf("%s was not created: %+v", topic, response.Topics[0])
		}
		return err
	})
}

// startRabbitMQ gives Erlang's port mapper a port of its own. Without that it would be left running.
func startRabbitMQ(t *testing.T, place h.Place) *h.Process {
	const server = "/usr/lib/rabbitmq/bin/rabbitmq-server"
	h.Tool(t, server)
	port := func() string { return strings.Split(place.FreeAddr(t), ":")[1] }
	return place.Store(t, `
		export HOME=$PWD RABBITMQ_MNESIA_BASE=$PWD/data RABBITMQ_LOG_BASE=$PWD RABBITMQ_ENABLED_PLUGINS_FILE=$PWD/plugins RABBITMQ_NODE_PORT=$PORT
		epmd -address 127.0.0.1 &
		exec `+server+` >&2`, map[string]string{"plugins": "[]."},
		"ERL_EPMD_PORT="+port(), "RABBITMQ_DIST_PORT="+port(), "RABBITMQ_NODENAME=test@localhost", "RABBITMQ_NODE_IP_ADDRESS=127.0.0.1", "LANG=C.UTF-8",
		"RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS=+sbwt none +sbwtdcpu none +sbwtdio none -start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
	).Process
}

func startNATS(t *testing.T, place h.Place) *h.Process {
	return place.Store(t, "exec "+h.Tool(t, "/usr/sbin/nats-server")+" -a 127.0.0.1 -p $PORT -js -sd $PWD", map[string]string{}).Process
}
