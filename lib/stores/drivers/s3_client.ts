import process from "node:process";
import { asBuffer } from "../../base/buffer.ts";
import { checkOptional, checkOptions, refuse } from "../../base/check.ts";
import { importOptional } from "../../base/optional_import.ts";
import { Lazy } from "./driver.ts";
import { exchange, parseHttpUrl } from "../../base/fetching.ts";

/** The keys that sign requests to S3. */
export interface S3Credentials {
  /** As in `AWS_ACCESS_KEY_ID`. */
  accessKeyId: string;
  /** As in `AWS_SECRET_ACCESS_KEY`. */
  secretAccessKey: string;
  /** Only temporary credentials have one. */
  sessionToken?: string;
}

/** Options for `s3Store`. Credentials and region default to the usual `AWS_*` variables. */
export interface S3StoreOptions extends Partial<S3Credentials> {
  /** Its name, not a URL. It must already exist. */
  bucket: string;
  /** For anything but AWS. The bucket goes in the path. Default: `AWS_ENDPOINT_URL_S3` or `AWS_ENDPOINT_URL`. */
  endpoint?: string | URL;
  /** Default `"us-east-1"`. */
  region?: string;
  /** A folder in the bucket, of letters, digits, `_`, `-`, `.` and `/`. */
  prefix?: string;
  /** For credentials that change. Called for every request, as an AWS SDK provider expects. */
  credentials?: () => S3Credentials | Promise<S3Credentials>;
  /** Whether the server honours `If-None-Match` on a write. Default: only without an `endpoint`. */
  conditionalWrites?: boolean;
}

interface Signing {
  AwsV4Signer: new (request: object) => { sign(): Promise<{ url: URL; headers: Headers }> };
}

export interface S3Request {
  readonly method: string;
  readonly name?: string;
  readonly query?: Record<string, string>;
  readonly headers?: Record<string, string>;
  readonly body?: Uint8Array;
  /** Failures that are an answer, not an error. */
  readonly expect?: readonly number[];
}

const OPTIONS = [
  "bucket",
  "endpoint",
  "region",
  "prefix",
  "accessKeyId",
  "secretAccessKey",
  "sessionToken",
  "credentials",
  "conditionalWrites",
];

/** AWS's partitions, by how the names of their regions start. */
const DOMAINS = [
  ["cn-", "amazonaws.com.cn"],
  ["eusc-", "amazonaws.eu"],
  ["us-iso-", "c2s.ic.gov"],
  ["us-isob-", "sc2s.sgov.gov"],
  ["us-isof-", "csp.hci.ic.gov"],
  ["eu-isoe-", "cloud.adc-e.uk"],
  ["", "amazonaws.com"],
];
/** Two conditional writes met, and S3 asks for another try. */
const CONFLICT = 409;

/** Nothing for AWS itself. */
export function endpointOf(options: S3StoreOptions): URL | undefined {
  if ("endpoint" in options) return parseHttpUrl("endpoint", options.endpoint!);
  if (variable("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS")?.toLowerCase() === "true") return undefined;
  const name = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"].find(variable);
  return name === undefined ? undefined : parseHttpUrl(name, variable(name)!);
}

export function s3Client(
  options: S3StoreOptions,
): (request: S3Request, signal?: AbortSignal) => ReturnType<typeof exchange> {
  checkOptions("s3Store()", options, OPTIONS);
  const {
    bucket,
    region = variable("AWS_REGION") ?? variable("AWS_DEFAULT_REGION") ?? "us-east-1",
  } = options;
  if (typeof bucket !== "string" || !/^\w[\w.-]*$/.test(bucket)) {
    refuse("bucket", bucket, "a bucket's name");
  }
  if (typeof region !== "string" || !/^[\w-]+$/.test(region)) {
    refuse("region", region, "a region's name");
  }
  checkOptional("credentials", options.credentials, "function");
  checkOptional("conditionalWrites", options.conditionalWrites, "boolean");
  const credentials = options.credentials ?? fixedCredentials(options);
  const endpoint = endpointOf(options);
  // A dot in the bucket's name would not match AWS's certificate as part of the host.
  const inPath = !!endpoint || bucket.includes(".");
  const domain = DOMAINS.find(([start]) => region.startsWith(start))![1];
  const base = endpoint ?? new URL(`https://${inPath ? "" : `${bucket}.`}s3.${region}.${domain}`);
  const signing = new Lazy(() => importOptional<Signing>("aws4fetch", "s3Store"));
  const cache = new Map();

  return async ({ method, name = "", query, headers, body, expect = [] }, signal) => {
    const url = new URL(base);
    url.pathname = [...url.pathname.split("/"), inPath && bucket, name].filter(Boolean).join("/");
    // As the signature has it. URLSearchParams would also encode a tilde.
    url.search = Object.entries(query ?? {}).map((pair) => pair.map(encodeURIComponent).join("="))
      .join("&");
    // The signer keeps a key for every day and secret.
    if (cache.size > 10) cache.clear();
    const { accessKeyId, secretAccessKey, sessionToken } = await credentials();
    const request = { method, url: url.href, headers, service: "s3", region, cache };
    const signed = await new (await signing.get()).AwsV4Signer({
      ...request,
      accessKeyId,
      secretAccessKey,
      sessionToken,
    }).sign();
    const init = {
      method,
      headers: signed.headers,
      body: body as Uint8Array<ArrayBuffer>,
      redirect: "manual",
    } as const;
    const send = (signal: AbortSignal): Promise<Response> => fetch(signed.url, { ...init, signal });
    const answer = await exchange(send, signal, { alsoRetry: [CONFLICT] });
    if (answer.status < 300) return answer;
    // Only the code: the rest of an error can quote the request and its credentials.
    const [code = ""] = tagsIn(answer.body, "Code");
    if (expect.includes(answer.status) && code !== "NoSuchBucket") return answer;
    const home = answer.headers.get("x-amz-bucket-region") ?? tagsIn(answer.body, "Region")[0];
    const hint = home && home !== region && /^[\w-]+$/.test(home)
      ? `: the bucket is in ${home}, not ${region}, so set region`
      : "";
    throw new Error(`the server answered ${answer.status} ${code}${hint}`);
  };
}

const ENTITIES: Record<string, string> = { amp: "&", lt: "<", gt: ">", quot: '"', apos: "'" };

/** The text of every such element. S3's answers are flat enough to need no XML parser. */
export function tagsIn(xml: Uint8Array, tag: string): string[] {
  return [...asBuffer(xml).toString().matchAll(new RegExp(`<${tag}>([^<]*)</${tag}>`, "g"))]
    .map(([, text]) => text.replace(/&(\w+);/g, (whole, name) => ENTITIES[name] ?? whole));
}

function fixedCredentials(options: S3StoreOptions): () => S3Credentials {
  const { accessKeyId, secretAccessKey, sessionToken } = options.accessKeyId ? options : {
    accessKeyId: variable("AWS_ACCESS_KEY_ID"),
    secretAccessKey: variable("AWS_SECRET_ACCESS_KEY"),
    sessionToken: variable("AWS_SESSION_TOKEN"),
  };
  if (accessKeyId && secretAccessKey) return () => ({ accessKeyId, secretAccessKey, sessionToken });
  throw new TypeError(
    "Cannot use S3 without credentials: give accessKeyId and secretAccessKey, or credentials, " +
      "or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
  );
}

function variable(name: string): string | undefined {
  return process.env[name]?.trim() || undefined;
}
