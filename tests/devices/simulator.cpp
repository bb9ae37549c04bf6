// A simulated accelerator, registered as torch's PrivateUse1 backend.
//
// Its memory and its arithmetic are the CPU's. Like a GPU, it has its own autograd thread and random generator, and it
// refuses an operation on tensors of two devices. It counts transfers, and can lack float64 as Apple's MPS does, or
// round the factors of products as NVIDIA's TF32 does. It runs synchronously, and says nothing about speed.

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/EmptyTensor.h>
#include <ATen/autocast_mode.h>
#include <ATen/core/Tensor.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/convolution.h>
#include <ATen/ops/convolution_backward.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/set_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_as_complex_native.h>
#include <ATen/ops/view_as_real_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

#include <atomic>
#include <cstring>
#include <set>

namespace {

using at::IntArrayRef;
using at::Tensor;
using std::optional;

constexpr auto TYPE = c10::DeviceType::PrivateUse1;
const c10::Device DEVICE(TYPE, 0);

std::atomic<int64_t> reads{0}, writes{0}, bytes_read{0};
bool has_float64 = true, uses_tf32 = false;
at::Generator generator;  // made in Python, which seeds it

// While a CPU kernel stands in for the device's, its transfers are not the program's.
thread_local int kernel_depth = 0;
struct InKernel {
  InKernel() { ++kernel_depth; }
  ~InKernel() { --kernel_depth; }
};

// ---- The device ----

struct Allocator : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    void* memory = c10::alloc_cpu(bytes);
    return {memory, memory, &c10::free_cpu, DEVICE};
  }
  c10::DeleterFnPtr raw_deleter() const override { return &c10::free_cpu; }
  void copy_data(void* to, const void* from, size_t bytes) const override { std::memcpy(to, from, bytes); }
} allocator;

// There is one device with one stream, whose work is always finished.
struct DeviceGuard : c10::impl::NoOpDeviceGuardImpl<TYPE> {
  c10::Device getDevice() const override { return DEVICE; }
  c10::Device exchangeDevice(c10::Device) const override { return DEVICE; }
  c10::Stream getStream(c10::Device) const noexcept override { return c10::Stream(c10::Stream::DEFAULT, DEVICE); }
  c10::Stream exchangeStream(c10::Stream) const noexcept override { return getStream(DEVICE); }
  void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
};

struct Hooks : at::PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
  const at::Generator& getDefaultGenerator(c10::DeviceIndex) const override { return generator; }
  at::Generator getNewGenerator(c10::DeviceIndex) const override { return at::detail::createCPUGenerator(); }
};

// ---- Memory ----

at::ScalarType supported(optional<at::ScalarType> given) {
  auto dtype = c10::dtype_or_default(given);
  bool is_double = dtype == at::kDouble || dtype == at::kComplexDouble;
  TORCH_CHECK_TYPE(has_float64 || !is_double || kernel_depth, "The simulated device has no float64.");
  return dtype;
}

const c10::DispatchKeySet KEYS(c10::DispatchKey::PrivateUse1);

Tensor empty(IntArrayRef sizes, optional<at::ScalarType> dtype, optional<at::Layout>, optional<at::Device>,
             optional<bool>, optional<at::MemoryFormat> format) {
  return at::detail::empty_generic(sizes, &allocator, KEYS, supported(dtype), format);
}

Tensor empty_strided(IntArrayRef sizes, IntArrayRef strides, optional<at::ScalarType> dtype, optional<at::Layout>,
                     optional<at::Device>, optional<bool>) {
  return at::detail::empty_strided_generic(sizes, strides, &allocator, KEYS, supported(dtype));
}

const Tensor& set_sizes(const Tensor& tensor, IntArrayRef sizes, optional<at::MemoryFormat>) {
  if (tensor.sizes() == sizes) return tensor;
  tensor.unsafeGetTensorImpl()->set_sizes_contiguous(sizes);
  const c10::Storage& storage = tensor.storage();
  size_t needed = (tensor.storage_offset() + tensor.numel()) * tensor.element_size();
  if (needed > storage.nbytes()) {
    c10::DataPtr larger = allocator.allocate(needed);
    if (storage.nbytes()) std::memcpy(larger.get(), storage.data(), storage.nbytes());
    storage.set_data_ptr_noswap(std::move(larger));
    storage.set_nbytes(needed);
  }
  return tensor;
}

// For `torch.load` and `copy.deepcopy`, which build a tensor around a storage.
Tensor& set_storage(Tensor& tensor, c10::Storage storage, int64_t offset, IntArrayRef sizes, IntArrayRef strides) {
  c10::TensorImpl* impl = tensor.unsafeGetTensorImpl();
  impl->set_storage_keep_dtype(std::move(storage));
  if (strides.empty()) impl->set_sizes_contiguous(sizes);
  else impl->set_sizes_and_strides(sizes, strides);
  impl->set_storage_offset(offset);
  return tensor;
}

// ---- Transfers ----

// A CPU tensor on the same memory.
Tensor on_host(const Tensor& tensor) {
  if (tensor.is_cpu()) return tensor;
  Tensor alias = at::from_blob(tensor.data_ptr(), tensor.sizes(), tensor.strides(), tensor.scalar_type());
  alias._set_conj(tensor.is_conj());
  alias._set_neg(tensor.is_neg());
  return alias;
}

void count_read(int64_t bytes) {
  if (!kernel_depth) ++reads, bytes_read += bytes;
}

Tensor transfer(const Tensor& from, const Tensor& to, bool) {
  if (to.is_cpu()) count_read(from.numel() * from.element_size());
  if (from.is_cpu() && !kernel_depth) ++writes;
  if (to.numel()) on_host(to).copy_(on_host(from));
  return to;
}

Tensor copy_and_resize(const Tensor& from, const Tensor& to) {
  return transfer(from, set_sizes(to, from.sizes(), {}), false);
}

at::Scalar item(const Tensor& tensor) {
  count_read(tensor.element_size());
  return on_host(tensor).item();
}

// ---- Arithmetic ----

// On a GPU the host waits for these, to learn a size, a truth value or an error code.
const std::set<std::string> WAITING = {"aten::nonzero",  "aten::masked_select", "aten::equal",
                                       "aten::_unique2", "aten::_linalg_eigh",  "aten::_linalg_svd"};
const std::set<std::string> PRODUCTS = {"aten::mm", "aten::bmm", "aten::addmm", "aten::baddbmm"};

// TF32 keeps 10 of float32's 23 bits of mantissa.
Tensor as_factor(const Tensor& tensor) {
  if (!uses_tf32 || tensor.scalar_type() != at::kFloat) return tensor;
  constexpr uint32_t LAST_KEPT_BIT = 1u << 13;
  Tensor rounded = tensor.clone(at::MemoryFormat::Contiguous);
  auto* bits = static_cast<uint32_t*>(rounded.data_ptr());
  for (int64_t i = 0; i < rounded.numel(); ++i) bits[i] = (bits[i] + LAST_KEPT_BIT / 2) & ~(LAST_KEPT_BIT - 1);
  return rounded;
}

// As on CUDA, a CPU tensor may stand for a number, or be an index.
void check_device(const std::string& operation, const c10::IValue& argument) {
  if (argument.isTensorList()) {
    for (const Tensor& tensor : argument.toTensorVector()) check_device(operation, tensor);
  } else if (argument.isTensor()) {
    const Tensor& tensor = argument.toTensor();
    TORCH_CHECK(!tensor.defined() || !tensor.is_cpu() || tensor.dim() == 0,
                "Expected all tensors to be on the same device, but ", operation, " got one on the CPU.");
  }
}

// An index on the CPU must be sent, and a mask on the device must be counted by the host.
void count_indices(const c10::IValue& argument) {
  if (!argument.isOptionalTensorList()) return;
  for (const optional<Tensor>& index : argument.toOptionalTensorVector()) {
    if (!index || !index->defined()) continue;
    if (index->is_cpu()) ++writes;
    else if (index->scalar_type() == at::kBool) count_read(sizeof(int64_t));
  }
}

// The CPU's kernels draw from the CPU's generator, so it holds the device's state meanwhile.
struct DeviceDraws {
  DeviceDraws() { swap(); }
  ~DeviceDraws() { swap(); }
  static void swap() {
    at::Generator host = at::detail::getDefaultCPUGenerator();
    Tensor state = host.get_state();
    host.set_state(generator.get_state());
    generator.set_state(state);
  }
};

void run_on_cpu(const c10::OperatorHandle& operation, torch::jit::Stack* stack) {
  const std::string& name = operation.schema().name();
  auto arguments = stack->end() - operation.schema().arguments().size();
  optional<DeviceDraws> draws;
  if (!kernel_depth) {
    for (auto each = arguments; each != stack->end(); ++each) check_device(name, *each), count_indices(*each);
    if (WAITING.count(name)) count_read(sizeof(int64_t));
    if (operation.hasTag(at::Tag::nondeterministic_seeded)) draws.emplace();
  }
  InKernel in_kernel;
  if (PRODUCTS.count(name)) {
    auto factors = arguments + (name.find("add") != std::string::npos);
    for (int i : {0, 1}) factors[i] = as_factor(factors[i].toTensor());
  }
  at::native::cpu_fallback(operation, stack);
}

// torch leaves a backend's convolutions to it, under other names than the CPU's.
Tensor convolution(const Tensor& input, const Tensor& weight, const optional<Tensor>& bias, IntArrayRef stride,
                   IntArrayRef padding, IntArrayRef dilation, bool transposed, IntArrayRef extra, int64_t groups) {
  InKernel in_kernel;
  optional<Tensor> shift = bias && bias->defined() ? optional(bias->cpu()) : std::nullopt;
  Tensor x = as_factor(input).cpu(), w = as_factor(weight).cpu();
  return at::convolution(x, w, shift, stride, padding, dilation, transposed, extra, groups).to(DEVICE);
}

std::tuple<Tensor, Tensor, Tensor> convolution_backward(const Tensor& gradient, const Tensor& input,
                                                        const Tensor& weight, IntArrayRef stride, IntArrayRef padding,
                                                        IntArrayRef dilation, bool transposed, IntArrayRef extra,
                                                        int64_t groups, std::array<bool, 3> wanted) {
  InKernel in_kernel;
  Tensor g = as_factor(gradient).cpu(), x = as_factor(input).cpu(), w = as_factor(weight).cpu();
  auto [in_x, in_w, in_bias] = at::convolution_backward(g, x, w, IntArrayRef(gradient.size(1)), stride, padding,
                                                        dilation, transposed, extra, groups, wanted);
  auto moved = [](const Tensor& tensor) { return tensor.defined() ? tensor.to(DEVICE) : tensor; };
  return {moved(in_x), moved(in_w), moved(in_bias)};
}

}  // namespace

REGISTER_ALLOCATOR(TYPE, &allocator);
C10_REGISTER_GUARD_IMPL(PrivateUse1, DeviceGuard);

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", empty_strided);
  library.impl("resize_", set_sizes);
  library.impl("set_.source_Storage", at::native::set_);
  library.impl("set_.source_Storage_storage_offset", set_storage);
  library.impl("_copy_from", transfer);
  library.impl("_copy_from_and_resize", copy_and_resize);
  library.impl("_local_scalar_dense", item);
  library.impl("convolution_overrideable", convolution);
  library.impl("convolution_backward_overrideable", convolution_backward);

  // A view changes no data, so the CPU's code serves.
  library.impl("as_strided", at::native::as_strided_tensorimpl);
  library.impl("view", at::native::view);
  library.impl("_reshape_alias", at::native::_reshape_alias);
  library.impl("unfold", at::native::unfold);
  library.impl("view_as_real", at::native::view_as_real);
  library.impl("view_as_complex", at::native::view_as_complex);

  // torch would decompose these for an unknown backend, but a GPU has them fused.
  for (const char* name : {"native_layer_norm", "native_group_norm"})
    library.impl(name, torch::CppFunction::makeFromBoxedFunction<&run_on_cpu>());
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<&run_on_cpu>());
}

// `transfer` resolves lazy conjugates and negatives itself. torch would do so by a copy, and recurse.
TORCH_LIBRARY_IMPL(aten, Conjugate, library) { library.impl("_copy_from", torch::CppFunction::makeFallthrough()); }
TORCH_LIBRARY_IMPL(aten, Negative, library) { library.impl("_copy_from", torch::CppFunction::makeFallthrough()); }

// Autocast lowers the precision of products, and leaves all else alone.
TORCH_LIBRARY_IMPL(aten, AutocastPrivateUse1, m) {
  KERNEL_PRIVATEUSEONE(linear, lower_precision_fp)
  KERNEL_PRIVATEUSEONE(matmul, lower_precision_fp)
  KERNEL_PRIVATEUSEONE(bmm, lower_precision_fp)
}

TORCH_LIBRARY_IMPL(_, AutocastPrivateUse1, library) { library.fallback(torch::CppFunction::makeFallthrough()); }

TORCH_LIBRARY(simulator, library) {
  at::RegisterPrivateUse1HooksInterface(new Hooks);
  library.def("transfers", [] { return std::vector<int64_t>{reads, bytes_read, writes}; });
  library.def("set_float64", [](bool value) { has_float64 = value; });
  library.def("set_tf32", [](bool value) { uses_tf32 = value; });
  library.def("set_generator", [](at::Generator given) { generator = given; });
}
