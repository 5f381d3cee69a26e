package underspan;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.IOException;
import java.util.Map;

/** Tells the route that Spring MVC or WebFlux has matched. A release that lacks a member has its routes guessed. */
final class SpringHooks {
    private static final Member ATTRIBUTE = new Member("getAttribute(String)");
    private static final Member ATTRIBUTES = new Member("getAttributes()");
    private static final Member DISPATCH = new Member("getDispatcherType()");
    private static final Member CONTEXT_PATH = new Member("getContextPath()");
    private static final Member REQUEST = new Member("getRequest()");
    private static final Member PATH = new Member("getPath()");
    private static final Member BASE_PATH = new Member("contextPath()");
    private static final Member VALUE = new Member("value()");
    private static final Member MAPPING = new Member("getHttpServletMapping()");
    private static final Member PATTERN = new Member("getPattern()");

    private SpringHooks() {}

    static void servletIsMatched(Object servletRequest) throws IOException {
        Request request = unrouted();
        try {
            // A forward, or the page for an error, is matched too.
            if (request != null && DISPATCH.of(servletRequest).toString().equals("REQUEST")) {
                String mapping = MAPPING.get(servletRequest.getClass()) == null ? "/" : (String) PATTERN.of(MAPPING.of(servletRequest));
                String prefix = CONTEXT_PATH.of(servletRequest) + (mapping.endsWith("/*") ? mapping.substring(0, mapping.length() - 2) : "");
                declare(request, prefix, ATTRIBUTE.of(servletRequest, "org.springframework.web.servlet.HandlerMapping.bestMatchingPattern"));
            }
        } catch (ReflectiveOperationException | RuntimeException e) {
            return;
        }
    }

    static void exchangeIsMatched(Object exchange) throws IOException {
        Request request = unrouted();
        try {
            if (request != null) {
                declare(request, (String) VALUE.of(BASE_PATH.of(PATH.of(REQUEST.of(exchange)))),
                        ((Map<?, ?>) ATTRIBUTES.of(exchange)).get("org.springframework.web.reactive.HandlerMapping.bestMatchingPattern"));
            }
        } catch (ReflectiveOperationException | RuntimeException e) {
            return;
        }
    }

    private static Request unrouted() {
        Request request = Scope.request();
        return request == null || request.routed || request.isOver() ? null : request;
    }

    private static void declare(Request request, String prefix, Object pattern) throws IOException {
        if (pattern != null) {
            request.routed = true;
            Kernel.declare(request, prefix.concat(pattern.toString()).getBytes(UTF_8));
        }
    }
}
