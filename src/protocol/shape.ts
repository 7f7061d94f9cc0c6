/** Validators for the fields of parsed JSON. A schema library would slow the start of every licensed program. */
import type { JsonObject } from "../platform/json.ts";

export type Test = (value: unknown) => boolean;

export const isText = (value: unknown): value is string => typeof value === "string" && value !== "";
export const isTextList = (value: unknown): value is string[] => Array.isArray(value) && value.every(isText);
export const isNonNegativeNumber = (value: unknown): value is number =>
  Number.isFinite(value) && Number(value) >= 0;

/** Other implementations write null, or an empty string, for a field that does not apply. */
export function absentOr(test: Test): Test {
  return (value) => value === undefined || value === null || value === "" || test(value);
}

/** The name of the first field that fails its test. */
export function firstInvalidField(
  object: JsonObject,
  shape: Readonly<Record<string, Test>>,
): string | undefined {
  return Object.keys(shape).find((name) => !shape[name]?.(object[name]));
}
