import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { MeterProvider, MetricReader } from "@opentelemetry/sdk-metrics";
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from "@opentelemetry/sdk-trace-base";
import { health, prometheus } from "../../lib/http/mod.ts";
import { instrument } from "../../lib/otel/mod.ts";
import { codeUnder, importFromDocs } from "../support/docs.js";
import { serve } from "../support/http.js";
import { output, root, start } from "../support/process.js";
import { startRedis } from "../support/redis.js";
import { contract, open, openFake, origin } from "../support/services.js";
import { test, until } from "../support/test.js";

const call = (handler) => handler(new Request("http://localhost/"));

test("health waits for every mirror, and outlasts Redis", async (scope) => {
  const redis = await startRedis(scope);
  const { service, bg } = open(scope, { redis: redis.url });
  const probe = async () => {
    const response = await call(health(service));
    const { status, datasets } = await response.json();
    return `${response.status} ${status} ${datasets[0].state}`;
  };
  bg.read("k", { fallback: 0 });
  assert.equal(await probe(), "503 starting empty");
  bg.write("k", () => 1, { every: "500ms" });
  await until(async () => await probe() === "200 ok fresh");
  await redis.stop();
  await until(async () => await probe() === "200 degraded stale");
});

contract("a reader is counted while its mirror is open", async (open) => {
  const { bg } = open();
  bg.write("k", () => 1, { every: "1h" });
  const mirror = bg.read("k");
  await until(async () => (await bg.status())[0].readers === 1);
  await mirror.close();
  await until(async () => (await bg.status())[0].readers === 0, 10_000);
});

test("promtool accepts the metrics, and the example rules fire on them", async (scope) => {
  const { service, bg, cache, clock } = openFake(scope);
  const loader = origin();
  bg.load("k", loader, { every: "1s", retry: false });
  for (const key of ['a"\\\n\r}', "\ud800", "\ud801"]) bg.read(key);
  for (const version of [1, 2]) {
    const cached = cache(origin(), { name: "c", ttl: "1h", version });
    await cached("private key");
    await cached("private key");
  }
  await clock.advance("500ms");
  loader.fail();
  await clock.advance("5s");
  const text = await (await call(prometheus(service))).text();
  assert.match(text, /^lastgood_cache_hits_total\{.*cache="c"\} 2$/m);
  assert.match(text, /^lastgood_dataset_age_seconds\{.*"k"\} 5.5$/m);
  assert.doesNotMatch(text, /private/);
  const series = text.match(/^\w.*\}/gm);
  assert.equal(new Set(series).size, series.length);

  const check = start(scope, ["promtool", "check", "metrics"]);
  check.child.stdin.end(text);
  assert.equal((await check.exited).code, 0, check.stderr);

  const [, stale, value] = /^(lastgood_dataset_stale\{.*"k"\}) (.*)$/m.exec(text);
  const file = join(scope.directory(), "test.json");
  const alert = {
    exp_labels: { lastgood_namespace: "default", dataset: "k" },
    exp_annotations: {
      summary: "k is serving an old value: its loads have stopped, or it is pinned",
    },
  };
  const tests = [{
    interval: "1m",
    input_series: [{ series: stale, values: `${value}+0x10` }],
    alert_rule_test: [{ eval_time: "6m", alertname: "DatasetStale", exp_alerts: [alert] }],
  }];
  writeFileSync(file, JSON.stringify({ rule_files: [join(root, "examples/alerts.yml")], tests }));
  await output(scope, ["promtool", "test", "rules", file]);
}, { needs: "promtool" });

test("OpenTelemetry gets the metrics and a span per load", async (scope) => {
  const { service, bg, cache } = open(scope);
  const reader = new class extends MetricReader {
    async onForceFlush() {}
    async onShutdown() {}
  }();
  const exporter = new InMemorySpanExporter();
  const stop = instrument(service, {
    meterProvider: new MeterProvider({ readers: [reader] }),
    tracerProvider: new BasicTracerProvider({
      spanProcessors: [new SimpleSpanProcessor(exporter)],
    }),
  });
  const loader = origin();
  const writer = bg.write("k", loader, { every: "1h", immediate: false, retry: false });
  await writer.refresh();
  loader.answer(() => Promise.reject(new Error("https://a:hunter2@b.test failed")));
  await assert.rejects(writer.refresh(), /b\.test failed/);
  const cached = cache(origin(), { name: "c", ttl: "1h" });
  await cached();
  await cached();
  await assert.rejects(
    cache(() => Promise.reject(new RangeError()), { name: "d", ttl: "1h" })(),
    RangeError,
  );

  const { resourceMetrics: { scopeMetrics: [{ metrics }] } } = await reader.collect();
  const values = (name) =>
    metrics.find(({ descriptor }) => descriptor.name === name).dataPoints.map((p) => p.value);
  assert.deepEqual(values("lastgood.dataset.loads"), [1, 1]);
  assert.deepEqual(values("lastgood.cache.hits"), [1, 0]);
  const errorTypes = (name) =>
    metrics.find(({ descriptor }) => descriptor.name === name).dataPoints
      .map(({ attributes, value }) => [attributes["error.type"], value.count]);
  assert.deepEqual(errorTypes("lastgood.dataset.load_duration"), [[undefined, 1], ["Error", 1]]);
  assert.deepEqual(errorTypes("lastgood.cache.load_duration"), [[undefined, 1], ["RangeError", 1]]);
  assert.equal(exporter.getFinishedSpans().at(-1).attributes["error.type"], "RangeError");
  stop();
  await cached(2);
  assert.deepEqual(exporter.getFinishedSpans().map(({ name, status }) => [name, status]), [
    ["lastgood.dataset.load", { code: 0 }],
    ["lastgood.dataset.load", { code: 2, message: "https://***@b.test failed" }],
    ["lastgood.cache.load", { code: 0 }],
    ["lastgood.cache.load", { code: 2 }],
  ]);
});

test("the recipe for OTLP sends the metrics", async (scope) => {
  const received = [];
  const url = serve(scope, async (request) => {
    received.push([new URL(request.url).pathname, await request.json()]);
    return Response.json({});
  });
  const { service, bg } = open(scope);
  await bg.load("k", () => 1, { every: "1h" }).ready();
  const code = codeUnder("docs/operating.md", "OpenTelemetry").at(-1);
  const { meterProvider } = await importFromDocs(scope, `${code}\nexport { meterProvider };`, {
    service,
    url,
  });
  await meterProvider.shutdown();
  const [[path, { resourceMetrics: [{ scopeMetrics: [{ metrics }] }] }]] = received;
  const { gauge } = metrics.find(({ name }) => name === "lastgood.dataset.has_value");
  assert.deepEqual([path, gauge.dataPoints[0].asDouble], ["/v1/metrics", 1]);
});

test("health is degraded while a mirror cannot use the served version", async (scope) => {
  const { service, bg } = open(scope);
  let n = 0;
  const select = (value) => value === 2 ? assert.fail("no") : value;
  const mirror = await bg.load("k", () => ++n, { every: "1h", select }).ready();
  const status = async () =>
    (await (await health(service)(new Request("http://x/"))).json()).status;
  await assert.rejects(mirror.refresh(), { code: "REJECTED" });
  assert.equal(await status(), "degraded");
  await mirror.refresh();
  assert.equal(await status(), "ok");
});
