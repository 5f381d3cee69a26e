using System.Diagnostics;
using System.Text;

namespace Underspan;

/// <summary>
/// Gives each of HttpClient's calls the kernel's header. The runtime would otherwise write one of its own, for a span that
/// nothing exports.
/// </summary>
internal sealed class Calls() : Hooks(Leaves)
{
    private const string Leaves = "System.Net.Http.Request";

    /// <summary>What has been added to a message, which a retry sends again.</summary>
    private static readonly HttpRequestOptionsKey<List<string>> Added = new("Underspan.Added");

    /// <summary>An SDK listens to those of this name.</summary>
    private static readonly ActivitySource Source = new("System.Net.Http");

    protected override void Take(string name, object payload)
    {
        if (name != Leaves || Subject<HttpRequestMessage>(payload, "Request") is not { RequestUri.IsAbsoluteUri: true } call)
        {
            return;
        }
        if (call.Options.TryGetValue(Added, out var added))
        {
            added.ForEach(header => call.Headers.Remove(header));
            added.Clear();
        }
        if (Source.HasListeners() || Kernel.Ask(Served.Current, HeadOf(call)) is not { } lines)
        {
            return;
        }
        added ??= [];
        foreach (var line in lines.Split("\r\n", StringSplitOptions.RemoveEmptyEntries))
        {
            if (line.Split(':', 2, StringSplitOptions.TrimEntries) is [var header, var value] && call.Headers.TryAddWithoutValidation(header, value))
            {
                added.Add(header);
            }
        }
        call.Options.Set(Added, added);
    }

    private static string HeadOf(HttpRequestMessage call)
    {
        // A signature is left out where the runtime is about to add a header all the same.
        var propagates = Activity.Current != null && DistributedContextPropagator.Current.Fields.Count > 0;
        var head = new StringBuilder().Append(call.Method.Method).Append(' ').Append(call.RequestUri!.PathAndQuery).Append(" HTTP/1.1\r\n");
        foreach (var (header, values) in call.Headers.NonValidated)
        {
            if (!propagates || !header.Equals("Authorization", StringComparison.OrdinalIgnoreCase) && !header.StartsWith("Signature", StringComparison.OrdinalIgnoreCase))
            {
                head.Append(header).Append(": ").Append(values.ToString()).Append("\r\n");
            }
        }
        return head.Append("\r\n").ToString();
    }
}
