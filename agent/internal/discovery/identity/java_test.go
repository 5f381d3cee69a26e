package identity

import (
	"archive/zip"
	"bytes"
	"fmt"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/underspan/underspan/internal/must"
)

// files takes names and contents in turn.
func files(pairs ...string) fstest.MapFS {
	all := fstest.MapFS{}
	for i := 0; i < len(pairs); i += 2 {
		all[pairs[i]] = &fstest.MapFile{Data: []byte(pairs[i+1])}
	}
	return all
}

func jar(t *testing.T, pairs ...string) string {
	var b bytes.Buffer
	w := zip.NewWriter(&b)
	must.Succeed(t, w.AddFS(files(pairs...)))
	must.Succeed(t, w.Close())
	return b.String()
}

func TestJavaNames(t *testing.T) {
	const tomcat = "java -Dcatalina.base=/opt/tomcat-10.1 -cp boot.jar " + tomcatMain + " start"
	const apps, boot = "opt/tomcat-10.1/webapps/", "BOOT-INF/classes/application."
	for _, c := range []struct {
		line, variable, want string
		root                 fstest.MapFS
	}{
		{"java -Dotel.service.name=cart -jar a.jar", "OTEL_SERVICE_NAME=other", "cart", nil},
		{"java -Dotel.resource.attributes=service.name=cart Main", "", "cart", nil},
		{"java -jar orders.jar -Dotel.service.name=Hunter2", "", "orders", nil},
		{"java -jar a.jar", "JAVA_TOOL_OPTIONS=-Xss1m -Dotel.service.name='the cart'", "the cart", nil},
		{"java -Dotel.service.name=a -jar a.jar", "_JAVA_OPTIONS=-Dotel.service.name=cart", "cart", nil},
		{"java @opts Hunter2", "", "Cart", files("srv/shop/opts", "# -jar Hunter2.jar\r\n-Dkey=\"Hunter2 # Hunter2\"\r\n\r\n-cp Hunter2\r\nCart\r\n")},
		{"java -jar a.jar", "JDK_JAVA_OPTIONS=@/etc/opts", "cart", files("etc/opts", "\ufeff-Dotel.service.name=cart")},
		{"java -jar orders.jar @opts", "", "orders", files("srv/shop/opts", "-Dotel.service.name=Hunter2")},
		{"java @opts", "", "java", files("srv/shop/opts", "@opts")},

		{"java -jar a.jar --spring.application.name=cart", "SPRING_APPLICATION_NAME=other", "cart", nil},
		{"java -jar a.jar", "SPRING_APPLICATION_NAME=cart", "cart", nil},
		{"java -jar a.jar", "", "cart", files("srv/shop/a.jar", jar(t, boot+"properties", "password=Hunter2\r\nspring.application.name = cart\r\n"))},
		{"java -jar a.jar", "", "cart", files("srv/shop/a.jar", jar(t, boot+"yml", "spring:\n  application:\n    name: cart\n---\nspring.application.name: other\n"))},
		{"java -jar a.jar", "", "cart", files("srv/shop/a.jar", jar(t, boot+"yml", "spring.application.name: other"), "srv/shop/config/application.yaml", "spring.application.name: cart")},
		{"java -jar a.jar", "", "cart", files("srv/shop/a.jar", jar(t, boot+"properties", "spring.application.name=${Hunter2}", "META-INF/MANIFEST.MF", "Implementation-Title: cart\r\n"))},
		{"java -jar orders.jar", "", "orders", files("srv/shop/orders.jar", "PK Hunter2")},
		{"java -cp /app/classes:/app/resources shop.Main", "", "cart", files("app/resources/application.properties", "spring.application.name=cart")},

		{tomcat, "", "tomcat", nil},
		{tomcat, "", "cart", files(apps+"cart##2.war", "", apps+"manager/x", "", apps+"ROOT/x", "")},
		{tomcat, "", "Cart", files(apps+"ROOT.war", jar(t, "WEB-INF/web.xml", "<web-app a='b'><!-- x -->\n<display-name> Cart </display-name>"))},
		{tomcat, "", "cart", files(apps+"cart/WEB-INF/web.xml", "<web-app><servlet><display-name>Hunter2</display-name>", apps+"cart.war", "")},
		{tomcat, "", "tomcat", files(apps+"ROOT/WEB-INF/web.xml", "<web-app><display-name>Welcome to Tomcat</display-name>")},
		{strings.Replace(tomcat, "/opt/tomcat-10.1", "/srv/shop", 1), "", "shop", files("srv/shop/webapps/a.war", "", "srv/shop/webapps/b.war", "")},
	} {
		p := process("java", c.line, c.variable)
		p.Root = c.root
		if id := Of(p); id.Service != c.want || id.MayHaveSDK || strings.Contains(fmt.Sprint(id), secret) {
			t.Errorf("%s %s: got %+v, want %q", c.variable, c.line, id, c.want)
		}
	}
}

func FuzzJavaFilesGiveABoundedName(f *testing.F) {
	f.Add("-Dotel.service.name=\"a\\\n b\" 'c' @opts # d")
	f.Add("spring:\n  application: {name: [a]}")
	f.Fuzz(func(t *testing.T, text string) {
		for _, line := range []string{"java @opts", "java -jar a.jar"} {
			p := process("java", line)
			p.Root = files("srv/shop/opts", text, "srv/shop/a.jar", text, "srv/shop/application.yml", text)
			if name := Of(p).Service; name == "" || len(name) > maxName {
				t.Errorf("%s: got %q", line, name)
			}
		}
	})
}
