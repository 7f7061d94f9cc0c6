import { resolve } from "node:path";
import { formatDuration, parseDuration } from "../duration.ts";

/** One setting: how to read its value, and what the manual says about it. */
export interface Setting<Value> {
  /**
   * Parses `raw` from a flag, a variable or TOML. Returns undefined if it is invalid. Paths are relative to
   * `base`.
   */
  parse(raw: unknown, base: string): Value | undefined;
  /** Completes "It must be ...". */
  expected: string;
  fallback: Value;
  about: string;
}

export interface Kind<Value> extends Pick<Setting<Value>, "parse" | "expected"> {}

export function setting<Value>(kind: Kind<Value>, fallback: NoInfer<Value>, about: string): Setting<Value> {
  return { ...kind, fallback, about };
}

export function optional<Value>(kind: Kind<Value>, about: string): Setting<Value | undefined> {
  return { ...kind, fallback: undefined, about };
}

export function textThat(expected: string, isValid: (text: string) => boolean): Kind<string> {
  return {
    expected,
    parse: (raw) => (typeof raw === "string" && isValid(raw.trim()) ? raw.trim() : undefined),
  };
}

export const text = textThat("text", (value) => value !== "");

export const path: Kind<string> = {
  expected: "a path",
  parse: (raw, base) => (typeof raw === "string" && raw !== "" ? resolve(base, raw) : undefined),
};

export const httpUrl = textThat("an http:// or https:// URL", isHttpUrl);

export function isHttpUrl(value: string): boolean {
  return /^https?:\/\/\S+$/i.test(value) && URL.canParse(value);
}

const BOOLEANS = new Map([
  ...["true", "yes", "on", "1"].map((word) => [word, true] as const),
  ...["false", "no", "off", "0"].map((word) => [word, false] as const),
]);

export const boolean: Kind<boolean> = {
  expected: "true or false",
  parse: (raw) => BOOLEANS.get(String(raw).trim().toLowerCase()),
};

export function integer(least: number, most: number): Kind<number> {
  return {
    expected: `a whole number from ${least} to ${most}`,
    parse(raw) {
      const value = /^\s*\d+\s*$/.test(String(raw)) ? Number(raw) : Number.NaN;
      return value >= least && value <= most ? value : undefined;
    },
  };
}

/** The value is in milliseconds. */
export function duration(least = 0): Kind<number> {
  return {
    expected: `a duration such as 90s, 15m or 7d${least >= 1000 ? `, and at least ${formatDuration(least)}` : ""}`,
    parse(raw) {
      const value = parseDuration(String(raw));
      return value !== undefined && value >= least ? value : undefined;
    },
  };
}

export function oneOf<const Word extends string>(words: readonly Word[]): Kind<Word> {
  return {
    expected: `one of ${words.join(", ")}`,
    parse: (raw) => words.find((word) => word === String(raw).trim().toLowerCase()),
  };
}

export interface Address {
  host: string;
  port: number;
}

export const address: Kind<Address> = {
  expected: "HOST:PORT, such as 127.0.0.1:7400",
  parse(raw) {
    const [, v6, name, port] = /^(?:\[([\da-f:.]+)\]|([\w.-]*)):(\d{1,5})$/i.exec(String(raw).trim()) ?? [];
    if (port === undefined || Number(port) > 65_535) return undefined;
    return { host: v6 ?? (name || "0.0.0.0"), port: Number(port) };
  },
};
