// A shop on ASP.NET Core, with controllers if CONTROLLERS is set. It calls TLS_BACKEND if that is.
using Shop;

var builder = WebApplication.CreateBuilder(args);
builder.Logging.AddFilter("Microsoft.AspNetCore", LogLevel.Warning).AddFilter("System.Net.Http", LogLevel.Warning);
var secure = builder.Configuration["TLS_BACKEND"];
builder.Services.AddHttpClient<Stock>(client => client.BaseAddress = new Uri(secure ?? $"http://{builder.Configuration["BACKEND"]}"))
    .ConfigurePrimaryHttpMessageHandler(() => new HttpClientHandler
    {
        ServerCertificateCustomValidationCallback = HttpClientHandler.DangerousAcceptAnyServerCertificateValidator,
    });
builder.Services.AddProblemDetails().AddControllers();

var app = builder.Build();
app.UseExceptionHandler();
if (builder.Configuration["CONTROLLERS"] != null)
{
    app.MapControllers();
}
else
{
    var user = app.MapGroup("/users/{name}");
    user.MapGet("/orders/{id}", (long id, Stock stock) => stock.Check(id));
    user.MapGet("/receipts/{id}", (long id, Stock stock) => { _ = Task.Delay(20).ContinueWith(_ => stock.Check(id)); });
}
app.Run($"http://{builder.Configuration["LISTEN"]}");
