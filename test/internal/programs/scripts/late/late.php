<?php

// The service of programs/late-service, for PHP-FPM.

declare(strict_types=1);

[, $route, $rest] = explode('/', $_SERVER['REQUEST_URI'], 3);
fastcgi_finish_request();
for ($n = 1; $route === 'poll'; $n++) {
    sleep(1);
    file_get_contents("http://{$_SERVER['BACKEND']}/$rest/$n");
}
[$ms, $rest] = explode('/', $rest, 2);
usleep(1000 * (int) $ms);
file_get_contents("http://{$_SERVER['BACKEND']}/$rest");
