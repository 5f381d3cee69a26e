<?php
// A shop on Slim.
require "Slim/autoload.php";

$app = new Slim\App();
$app->group("/users/{name}", function (Slim\App $user) {
    $user->get("/orders/{id}", function ($request, $response, $route) {
        $id = (int) $route["id"];
        $stock = curl_init("http://" . getenv("BACKEND") . "/stock/$id");
        curl_setopt($stock, CURLOPT_RETURNTRANSFER, true);
        curl_exec($stock);
        pg_query_params(pg_pconnect(getenv("DATABASE_URL")), 'SELECT price($1) AS mark_' . $id % 16, [$id]);
        $url = parse_url(getenv("REDIS_URL"));
        $cache = new Redis();
        $cache->pconnect($url["host"], $url["port"], 0, null, 0, 0, ["auth" => $url["pass"]]);
        $cache->exists(array_fill(0, $id % 16 + 1, "order:$id"));
        return $response->withJson(["id" => $id]);
    });
})->add(fn ($request, $response, $next) => $next($request->withAttribute("user", $request->getHeaderLine("Authorization")), $response));
$app->run();
