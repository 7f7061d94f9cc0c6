import { onTestFinished } from "vitest";
import { Deployment } from "./deployment.ts";

/** A deployment that ends with the running test. */
export function deploy(flags = "--package pro"): Promise<Deployment> {
  const site = new Deployment();
  onTestFinished(() => site.close());
  return site.start(flags);
}
