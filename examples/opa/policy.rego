# What no rule permits is denied. The input is opa-envoy's, with the verified identity in input.custos.
package envoy.authz

method := input.attributes.request.http.method

path := concat("", ["/", concat("/", input.parsed_path)])

default allow := false

allow if {
	permitted
	path != "/admin/export"
}

permitted if {
	method in {"GET", "HEAD"}
	path == "/"
}

permitted if {
	method in {"GET", "HEAD"}
	startswith(path, "/public/")
}

permitted if {
	"customer" in input.custos.principal.roles
	method in {"GET", "POST"}
	startswith(path, "/orders/")
}

permitted if "admin" in input.custos.principal.roles
