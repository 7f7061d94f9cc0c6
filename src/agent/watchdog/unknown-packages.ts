import { isNearMiss, suggest } from "../../platform/suggest.ts";
import type { Alert } from "../../protocol/drm.ts";
import type { Service } from "./service.ts";

/**
 * Explains why a service whose package is not in the licence does not run. That is normal for a package that the
 * customer did not buy, so the alert is a warning only if the name looks like a mistyped licensed one.
 */
export function unknownPackageAlert({ name, package: wanted }: Service, licensed: string[]): Alert {
  const nearest = suggest(wanted, licensed);
  const isTypo = nearest !== undefined && isNearMiss(wanted, nearest);
  const advice = isTypo
    ? ` Did you mean ${nearest}?`
    : nearest
      ? ` The nearest that it names is ${nearest}.`
      : "";
  return {
    severity: isTypo ? "warning" : "info",
    name: "service_package_unknown",
    message: `Service ${name} is kept stopped, because the licence does not name the package ${wanted}.${advice}`,
  };
}
