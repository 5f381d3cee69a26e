package span

// Namespace returns service.namespace, or else k8s.namespace.name, or "". Services of one name differ by it.
func (r *Resource) Namespace() (namespace string) {
	for i := range r.Attrs {
		switch a := &r.Attrs[i]; {
		case a.Key == "service.namespace" && a.Str != "":
			return a.Str
		case a.Key == "k8s.namespace.name":
			namespace = a.Str
		}
	}
	return namespace
}

// Qualified returns a service's name for people: NAMESPACE/NAME if it has a namespace.
func Qualified(namespace, name string) string {
	if namespace == "" {
		return name
	}
	return namespace + "/" + name
}
