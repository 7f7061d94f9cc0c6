import type { ComponentProps, VNode } from "preact";
import { useId } from "preact/hooks";
import { parseDuration, toSeconds } from "../../platform/duration.ts";

interface Labelled {
  label: string;
  name: string;
  hint?: string | undefined;
}

interface Linked {
  id: string;
  "aria-describedby": string | undefined;
}

function Field(props: Omit<Labelled, "name"> & { check?: boolean; control(linked: Linked): VNode }): VNode {
  const id = useId();
  const control = props.control({ id, "aria-describedby": props.hint && `${id}-hint` });
  return (
    <div class={props.check ? "field check" : "field"}>
      {props.check && control}
      <label for={id}>{props.label}</label>
      {!props.check && control}
      {props.hint && <small id={`${id}-hint`}>{props.hint}</small>}
    </div>
  );
}

export function Input({ label, hint, ...input }: Labelled & ComponentProps<"input">): VNode {
  const control = (linked: Linked): VNode => <input autocomplete="off" {...linked} {...input} />;
  return <Field label={label} hint={hint} check={input.type === "checkbox"} control={control} />;
}

export function TextArea({ label, hint, ...area }: Labelled & ComponentProps<"textarea">): VNode {
  return (
    <Field label={label} hint={hint} control={(linked) => <textarea rows={3} {...linked} {...area} />} />
  );
}

/** `options` maps each value to its label. The first is chosen unless `initial` names another. */
export function Select(props: Labelled & { options: Record<string, string>; initial?: string }): VNode {
  const { label, hint, name, options, initial } = props;
  const values = Object.keys(options).sort((a, b) => Number(b === initial) - Number(a === initial));
  const control = (linked: Linked): VNode => (
    <select name={name} {...linked}>
      {values.map((value) => (
        <option key={value} value={value}>
          {options[value]}
        </option>
      ))}
    </select>
  );
  return <Field label={label} hint={hint} control={control} />;
}

/** The trimmed text of a field, or undefined if the field is empty. */
export function fieldText(form: FormData, name: string): string | undefined {
  return String(form.get(name) ?? "").trim() || undefined;
}

export function fieldNumber(form: FormData, name: string): number | undefined {
  const text = fieldText(form, name);
  return text === undefined ? undefined : Number(text);
}

export function fieldList(form: FormData, name: string): string[] | undefined {
  return fieldText(form, name)?.match(/[^\s,;]+/g) ?? undefined;
}

/** A duration such as `15m`, in seconds. */
export function fieldSeconds(form: FormData, name: string): number | undefined {
  const text = fieldText(form, name);
  if (text === undefined) return undefined;
  const duration = parseDuration(text.toLowerCase());
  if (duration === undefined) throw new Error(`“${text}” is not a duration. Write one like 15m, 12h or 7d.`);
  return toSeconds(duration);
}
