/**
 * Metrics and spans for OpenTelemetry. Needs the package `@opentelemetry/api`.
 *
 * @module
 */

import {
  type Attributes,
  type BatchObservableCallback,
  type Meter,
  type MeterProvider,
  metrics,
  ROOT_CONTEXT,
  SpanStatusCode,
  trace,
  type Tracer,
  type TracerProvider,
} from "@opentelemetry/api";
import { checkOptions, hasMethods, refuse } from "../base/check.ts";
import { messageOf, typeOf } from "../base/errors.ts";
import { internalsOf } from "../service/internals.ts";
import { datasetLabels, LATENCIES, type Metric, METRICS, quantilesOf } from "../service/metrics.ts";
import type { ServiceEvent } from "../observe/events.ts";
import type { Service } from "../service/service.ts";

// Aliases, because `deno doc --lint` takes the types of a package for private ones.
/** @internal */
type OtelMeterProvider = MeterProvider;
/** @internal */
type OtelTracerProvider = TracerProvider;

/** Options for {@linkcode instrument}. Each defaults to the global one, so start the SDK first. */
export interface InstrumentOptions {
  /** Where the metrics go. */
  meterProvider?: OtelMeterProvider;
  /** Where the spans go. */
  tracerProvider?: OtelTracerProvider;
}

const UNITS = { seconds: "s", bytes: "By" };
const BUCKETS = [0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300];

const [DATASET_LOADS, CACHE_LOADS, STORE_CALLS] = LATENCIES;

/** Store calls are too many to be events, so they have percentiles where loads have histograms. */
const OBSERVED: Metric[] = [...METRICS, {
  ...STORE_CALLS,
  kind: "gauge",
  unit: "seconds",
  read: (stats) => STORE_CALLS.read(stats).flatMap((each) => quantilesOf(...each)),
}];

/** Reports the service's metrics, and a span for each load. Returns the function that stops it. */
export function instrument(service: Service, options: InstrumentOptions = {}): () => void {
  const { namespace } = internalsOf(service);
  checkOptions("instrument()", options, ["meterProvider", "tracerProvider"]);
  const { meterProvider = metrics, tracerProvider = trace } = options;
  if (!hasMethods(meterProvider, "getMeter")) refuse("meterProvider", meterProvider, "a provider");
  if (!hasMethods(tracerProvider, "getTracer")) {
    refuse("tracerProvider", tracerProvider, "a provider");
  }
  const meter = meterProvider.getMeter("lastgood");
  const common = { lastgood_namespace: namespace };
  const stops = [
    observeStats(service, meter, common),
    service.subscribe(recordLoads(meter, tracerProvider.getTracer("lastgood"), common)),
  ];
  return () => stops.forEach((stop) => stop());
}

function observeStats(service: Service, meter: Meter, common: Attributes): () => void {
  const instruments = OBSERVED.map(({ name, kind, help, unit }) =>
    meter[kind === "counter" ? "createObservableCounter" : "createObservableGauge"](
      `lastgood.${name}`,
      { description: help, unit: unit && UNITS[unit] },
    )
  );
  const collect: BatchObservableCallback = (result) => {
    const stats = service.stats();
    for (const [i, metric] of OBSERVED.entries()) {
      for (const [labels, value] of metric.read(stats)) {
        result.observe(instruments[i], value, { ...common, ...labels });
      }
    }
  };
  meter.addBatchObservableCallback(collect, instruments);
  return () => meter.removeBatchObservableCallback(collect, instruments);
}

function recordLoads(meter: Meter, tracer: Tracer, common: Attributes) {
  const [datasetLoads, cacheLoads] = [DATASET_LOADS, CACHE_LOADS].map(({ name, help }) =>
    meter.createHistogram(`lastgood.${name}`, {
      description: help,
      unit: "s",
      advice: { explicitBucketBoundaries: BUCKETS },
    })
  );

  return (event: ServiceEvent): void => {
    if (!("durationMs" in event)) return;
    const startTime = new Date(Date.now() - event.durationMs);
    if (event.type === "cache:load") {
      const attributes = {
        ...common,
        cache: event.name,
        ...event.failed && { "error.type": event.errorType },
      };
      cacheLoads.record(event.durationMs / 1000, attributes);
      const span = tracer.startSpan("lastgood.cache.load", { startTime, attributes });
      if (event.failed) span.setStatus({ code: SpanStatusCode.ERROR });
      return span.end();
    }
    const attributes = {
      ...common,
      ...datasetLabels(event),
      ...event.type === "load:failure" && { "error.type": typeOf(event.error) },
    };
    datasetLoads.record(event.durationMs / 1000, attributes);
    // Timers inherit the trace of whatever request happened to register the writer.
    const span = tracer.startSpan("lastgood.dataset.load", { startTime, attributes }, ROOT_CONTEXT);
    span.setAttributes({ trigger: event.trigger, attempt: event.attempt });
    if (event.type === "load:success") {
      span.setAttributes({ version: event.version, changed: event.changed });
    } else {
      span.setStatus({ code: SpanStatusCode.ERROR, message: messageOf(event.error) });
    }
    span.end();
  };
}
