using System.Net.Sockets;
using System.Runtime.CompilerServices;
using Microsoft.AspNetCore.Connections.Features;
using Microsoft.AspNetCore.Http;
using Microsoft.AspNetCore.Routing;
using Microsoft.AspNetCore.Server.Kestrel.Core.Features;

namespace Underspan;

/// <summary>Runs each request that Kestrel takes in a scope of its own, and tells its route.</summary>
internal sealed class Servers() : Hooks(Begins, Matched, Ends, Throws)
{
    // Unlike HttpRequestIn, these do not make the runtime start an Activity.
    private const string Begins = "Microsoft.AspNetCore.Hosting.BeginRequest";
    private const string Ends = "Microsoft.AspNetCore.Hosting.EndRequest";
    private const string Throws = "Microsoft.AspNetCore.Hosting.UnhandledException";
    private const string Matched = "Microsoft.AspNetCore.Routing.EndpointMatched";

    private static readonly ConditionalWeakTable<Socket, Inlet> Inlets = [];

    protected override void Take(string name, object payload)
    {
        if (name == Begins)
        {
            Served.Current = Admit(Subject<HttpContext>(payload, "httpContext"));
        }
        else if (name is Ends or Throws && Served.Current is { } ended)
        {
            ended.Over = true;
        }
        else if (name == Matched && Served.Current is { Over: false, Routed: false } request && payload is HttpContext { Response.HasStarted: false } context
            && context.GetEndpoint() is RouteEndpoint { RoutePattern.RawText: { } route })
        {
            // The page for an error is matched too.
            request.Routed = true;
            Kernel.Declare(request, route);
        }
    }

    private static Served? Admit(HttpContext? context)
    {
        if (context?.Features.Get<IConnectionSocketFeature>()?.Socket is not { } socket)
        {
            return null;
        }
        var inlet = Inlets.GetValue(socket, own => new Inlet(own.SafeHandle));
        var stream = context.Features.Get<IHttp2StreamIdFeature>()?.StreamId ?? 0;
        return Kernel.Admit(inlet, context.Request.Protocol == "HTTP/2" ? stream : 0);
    }
}
