package helpers

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/underspan/underspan/internal/must"
	"github.com/underspan/underspan/internal/testenv"
)

// inFolder makes the working directory a new one with these files.
func inFolder(t *testing.T, files map[string]string) {
	t.Chdir(t.TempDir())
	for name, text := range files {
		must.Succeed(t, os.MkdirAll(filepath.Dir(name), 0o755))
		must.Succeed(t, os.WriteFile(name, []byte(text), 0o755))
	}
}

// split takes a command line that may start with variables. In an argument, _ stands for a space.
func split(line string) (args, env []string) {
	args = strings.Fields(line)
	for strings.Contains(args[0], "=") {
		env, args = append(env, args[0]), args[1:]
	}
	for i := range args {
		args[i] = strings.ReplaceAll(args[i], "_", " ")
	}
	return args, env
}

func TestOnlyAJVMThatIsSureToStartGetsTheAgent(t *testing.T) {
	const archive = "-XX:ArchiveClassesAtExit=a.jsa"
	p := newPreload(t, t.TempDir()+"/home")
	inFolder(t, map[string]string{
		"jdk/bin/java": "", "jdk/lib/libinstrument.so": "", "jdk8/bin/java": "", "jdk8/jre/lib/amd64/libinstrument.so": "",
		"small/bin/java": "", "small/lib/modules": "", "shims/java": "#!/bin/sh",
		"preset/bin/java": "", "preset/lib/libinstrument.so": "", "preset/lib/modules": "\x00jdk/internal/vm\x00options\x00",
		"plain": "-Xmx1g\r\n-cp app.jar\r\n", "archiving": "-Xmx1g\r\n" + archive + "\r\n",
		"broken": "\"-XX:Arch\\\n   iveClassesAtExit=a.jsa\"", "nested": "-XX:Flags=flags",
	})
	must.Succeed(t, syscall.Mkfifo("pipe", 0o600))
	for line, want := range map[string]bool{
		"jdk/bin/java -jar app.jar @someone":                          true,
		"jdk8/bin/java -Xshare:off -XX:+PerfDisableSharedMem App":     true,
		"JAVA_TOOL_OPTIONS=-Xmx1g jdk/bin/java @plain App":            true,
		"jdk/bin/java " + archive:                                     false,
		"jdk/bin/java -XX:+AutoCreateSharedArchive":                   false,
		"jdk/bin/java -XX:SharedArchiveFile=a.jsa":                    false,
		"jdk/bin/java -XX:AOTMode=on":                                 false,
		"jdk/bin/java -XX:AOTCache=a.aot":                             false,
		"jdk/bin/java -Xshare:dump":                                   false,
		"jdk/bin/java -Djava.system.class.loader=Own":                 false,
		"jdk/bin/java @archiving":                                     false,
		"jdk/bin/java @broken":                                        false,
		"jdk/bin/java @nested":                                        false,
		"jdk/bin/java @pipe":                                          false,
		"jdk/bin/java -XX:VMOptionsFile=plain":                        false,
		"JDK_JAVA_OPTIONS=@archiving jdk/bin/java":                    false,
		"JDK_JAVA_OPTIONS='@archiving' jdk/bin/java":                  false,
		"JAVA_TOOL_OPTIONS=" + archive + " jdk/bin/java":              false,
		"_JAVA_OPTIONS=-XX:\"Archive\"ClassesAtExit=a jdk/bin/java A": false,
		"small/bin/java":                                              false,
		"preset/bin/java":                                             false,
		"shims/java":                                                  false,
		"sh -c jdk/bin/java":                                          false,
	} {
		args, env := split(line)
		gotArgs, gotEnv := p.Command(args, env)
		if want {
			args, env = slices.Insert(args, 1, "-javaagent:"+p.jar), append(env, lifelineVariable+"="+p.dir)
		}
		if !slices.Equal(gotArgs, args) || !slices.Equal(gotEnv, env) {
			t.Errorf("%s becomes %q with %q", line, gotArgs, gotEnv)
		}
	}
}

// TestOnlyANodeThatIsSureToStartGetsTheScript runs each line as the command, and as the child of a Node with the helper.
func TestOnlyANodeThatIsSureToStartGetsTheScript(t *testing.T) {
	testenv.Tool(t, "node")
	const (
		report = `console.log(Symbol.for("underspan.helper.2") in process, process.env.NODE_OPTIONS)`
		parent = `require("child_process").spawn(process.argv[1], process.argv.slice(2), { stdio: "inherit" }).on("exit", process.exit)`
	)
	p := newPreload(t, t.TempDir()+"/home")
	permission := "--permission"
	if exec.Command("node", permission, "-e", "0").Run() != nil {
		permission = "--experimental-permission"
	}
	inFolder(t, map[string]string{
		"app.js": report, "tool": "#!/usr/bin/env node\n" + report, "plain.env": "A=b", "options.env": "NODE_OPTIONS=--title=file",
		"strict.sh":   "#!/bin/sh\nnode " + permission + " --allow-fs-read=$PWD/app.js app.js",
		"strict-tool": "#!/usr/bin/env -S node " + permission + " --allow-fs-read=*\n" + report,
		"flags.js":    `require("child_process").spawnSync("./strict.sh", { stdio: "inherit" })`,
	})
	for line, want := range map[string]string{
		"node app.js":                                      "true undefined",
		"NODE_OPTIONS=--title=own node app.js":             "true --title=own",
		"./tool " + permission:                             "true undefined",
		"sh -c exec_node_app.js":                           "true undefined",
		"node --env-file plain.env app.js":                 "true undefined",
		"node --env-file=options.env app.js":               "false --title=file",
		"node " + permission + " --allow-fs-read=* app.js": "false undefined",
		"./strict.sh":                                      "false undefined",
		"./strict-tool":                                    "false undefined",
		"sh -c node_-e_0;./strict.sh":                      "false undefined",
		"node flags.js":                                    "false undefined",
	} {
		args, env := split(line)
		env = append(env, "PATH="+os.Getenv("PATH"))
		_, direct := p.Command(args, env)
		_, helped := p.Command([]string{"node"}, env)
		for _, c := range []struct{ args, env []string }{{args, direct}, {append([]string{"node", "-e", parent, "--"}, args...), helped}} {
			cmd := exec.Command(c.args[0], c.args[1:]...)
			cmd.Env = c.env
			if out, err := cmd.Output(); err != nil || strings.TrimSpace(string(out)) != want {
				t.Errorf("%q printed %q (%v), want %s", c.args, out, err, want)
			}
		}
	}
}

func TestTheScriptHasTheSamePatterns(t *testing.T) {
	for _, pattern := range []string{nodeDoubts.String(), simpleCommand.String(), nodeShebang.String()} {
		if !strings.Contains(strings.ReplaceAll(string(script), `\/`, "/"), "/"+pattern+"/") {
			t.Errorf("%s lacks %s", scriptName, pattern)
		}
	}
}
