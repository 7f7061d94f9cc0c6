import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { DAY } from "../../src/platform/duration.ts";
import { repeat, startTimer, withTimeout } from "../../src/platform/timer.ts";

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

test("a timer longer than Node's limit fires on time", () => {
  const callback = vi.fn();
  startTimer(60 * DAY, callback);
  vi.advanceTimersByTime(60 * DAY - 1);
  expect(callback).not.toHaveBeenCalled();
  vi.advanceTimersByTime(1);
  expect(callback).toHaveBeenCalledOnce();
});

test("a repeating timer can be cancelled from its own callback", () => {
  let calls = 0;
  const cancel = repeat({ after: startTimer }, 10, () => ++calls === 3 && cancel());
  vi.advanceTimersByTime(100);
  expect(calls).toBe(3);
});

test("a timeout rejects with its own error and aborts the work", async () => {
  const aborted = vi.fn();
  const result = withTimeout(
    10,
    () => new Error("late"),
    (signal) => new Promise(() => signal.addEventListener("abort", aborted)),
  );
  vi.advanceTimersByTime(10);
  await expect(result).rejects.toThrow("late");
  expect(aborted).toHaveBeenCalledOnce();
});

test("work that ends in time leaves no timer behind", async () => {
  expect(await withTimeout(10, Error, async () => "done")).toBe("done");
  await vi.advanceTimersByTimeAsync(0);
  expect(vi.getTimerCount()).toBe(0);
});
