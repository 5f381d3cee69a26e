package kube

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/underspan/underspan/internal/kubetest"
)

func podDecoder(r io.Reader) *decoder[*pod] {
	return newDecoder(r, func() trimmer[*pod] { return new(apiPod) })
}

func podList(pods ...kubetest.Pod) []byte {
	var items [][]byte
	for _, p := range pods {
		items = append(items, kubetest.JSON(p, 1))
	}
	return fmt.Appendf(nil, `{"kind":"PodList","metadata":{"resourceVersion":"7"},"items":[%s]}`, bytes.Join(items, []byte(",")))
}

func TestAListIsReadWholeOrNotAtAll(t *testing.T) {
	text := podList(shop("a"), shop("b"))
	list, version, err := podDecoder(iotest.OneByteReader(bytes.NewReader(text))).list(2)
	if err != nil || version != "7" || len(list) != 2 || !reflect.DeepEqual(list[1].value, trimmed(t, shop("b"))) {
		t.Fatalf("got %+v, %v", list, err)
	}
	if _, _, err := podDecoder(bytes.NewReader(text)).list(1); err == nil {
		t.Error("a list above the limit was taken")
	}
	random := rand.New(rand.NewPCG(8, 2))
	cuts := []int{0, len(text) - 1, len(text) - 2, bytes.Index(text, []byte(`,{"apiVersion":"v1","kind"`))}
	for range 200 {
		cuts = append(cuts, random.IntN(len(text)))
	}
	for _, cut := range cuts {
		if _, _, err := podDecoder(bytes.NewReader(text[:cut])).list(2); err == nil {
			t.Errorf("a list that was cut at %d of %d bytes was taken", cut, len(text))
		}
	}
}

func TestNothingElseOfAPodIsKept(t *testing.T) {
	p := shop("web")
	p.Annotations = pairs{"kubectl.kubernetes.io/last-applied-configuration": kubetest.Secret}
	for i := range 100 {
		p.Annotations[fmt.Sprint(attributePrefix, "key", i)] = strings.Repeat("x", 2000)
	}
	got := trimmed(t, p)
	if text := fmt.Sprintf("%+v", got); strings.Contains(text, kubetest.Secret) || len(got.attrs) != 32 {
		t.Errorf("kept %d attributes, in %.2000s", len(got.attrs), text)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte(`{"metadata":{"resourceVersion":"1"},"items":[{"metadata":{"uid":"u","ownerReferences":[{"apiVersion":"batch/v1",` +
		`"kind":"Job","name":"-1","controller":true}]},"spec":{"containers":[{"image":":@"}]}},null]}`))
	f.Add([]byte(`{"type":"ADDED","object":{"metadata":{"annotations":{"resource.opentelemetry.io/a":"\ud800"}}}}`))
	f.Add([]byte(`{"type":"ERROR","object":{"code":410}}`))
	rules := newRules(Settings{Select: []Selector{{Labels: "a"}}})
	f.Fuzz(func(t *testing.T, data []byte) {
		check := func(o entry[*pod]) {
			p := Placement{rules: rules, pod: o.value, sampler: rules.choose(o.value)}
			if len(o.value.containers) > 0 {
				p.container = &o.value.containers[0]
			}
			if text := fmt.Sprint(p.Describe()); strings.ToValidUTF8(text, "") != text {
				t.Errorf("%q is not UTF-8", text)
			}
		}
		if list, _, err := podDecoder(bytes.NewReader(data)).list(10); err == nil {
			for _, item := range list {
				check(item)
			}
		}
		if _, o, err := podDecoder(bytes.NewReader(data)).event(); err == nil {
			check(o)
		}
	})
}
