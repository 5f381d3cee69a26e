using System.Collections.Concurrent;
using System.Diagnostics;
using System.Reflection;

namespace Underspan;

/// <summary>Takes some events of a listener. Nothing that it throws reaches the application.</summary>
internal abstract class Hooks(params string[] events) : IObserver<KeyValuePair<string, object?>>
{
    private static readonly ConcurrentDictionary<Type, PropertyInfo?> Subjects = new();

    public IDisposable Join(DiagnosticListener listener) => listener.Subscribe(this, name => Array.IndexOf(events, name) >= 0);

    public void OnNext(KeyValuePair<string, object?> value)
    {
        try
        {
            if (Kernel.Listening && value.Value != null)
            {
                Take(value.Key, value.Value);
            }
        }
        catch (Exception)
        {
            Helper.Fail();
        }
    }

    public void OnCompleted() { }

    public void OnError(Exception error) { }

    /// <summary>Events that another subscriber has asked for come here too.</summary>
    protected abstract void Take(string name, object payload);

    /// <summary>Returns the one property that is wanted of a payload, whose type is private.</summary>
    protected static T? Subject<T>(object payload, string property)
        where T : class =>
        Subjects.GetOrAdd(payload.GetType(), (type, name) => type.GetProperty(name), property)?.GetValue(payload) as T;
}
