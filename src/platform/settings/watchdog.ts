import { MINUTE, SECOND } from "../duration.ts";
import { duration, optional, path, setting } from "./kinds.ts";

export const watchdog = {
  interval: setting(duration(100), MINUTE, "How often services are looked at when no verdict has changed."),
  timeout: setting(duration(100), 30 * SECOND, "How long a service's command may take before it is killed."),
  services_dir: optional(
    path,
    "Holds `*.toml` files of services. By default `services.d` beside the settings.",
  ),
};
