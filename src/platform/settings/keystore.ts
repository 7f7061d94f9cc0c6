import { oneOf, setting } from "./kinds.ts";

export const keystore = {
  backend: setting(oneOf(["auto", "file"]), "auto", "Where keys are kept. It is read on the first run only."),
};
