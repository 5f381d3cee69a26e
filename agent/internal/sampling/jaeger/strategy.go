package jaeger

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"

	"google.golang.org/protobuf/encoding/protowire"
)

// Strategy says how a service is to sample. Exactly one of its fields is set.
type Strategy struct {
	Probabilistic *Probabilistic `json:"probabilisticSampling"`
	RateLimiting  *RateLimiting  `json:"rateLimitingSampling"`
	PerOperation  *PerOperation  `json:"operationSampling"`
}

// Probabilistic samples a share of the traces.
type Probabilistic struct {
	Ratio float64 `json:"samplingRate"`
}

// RateLimiting samples up to a number of traces a second.
type RateLimiting struct {
	PerSecond float64 `json:"maxTracesPerSecond"`
}

// PerOperation has a ratio for each of some operations, and one for the rest. Its bounds are traces a
// second for each operation, and 0 is none.
type PerOperation struct {
	DefaultRatio float64     `json:"defaultSamplingProbability"`
	LowerBound   float64     `json:"defaultLowerBoundTracesPerSecond"`
	UpperBound   float64     `json:"defaultUpperBoundTracesPerSecond"`
	Operations   []Operation `json:"perOperationStrategies"`
}

// Operation is the ratio for spans of one name.
type Operation struct {
	Name          string        `json:"operation"`
	Probabilistic Probabilistic `json:"probabilisticSampling"`
}

func parseJSON(data []byte) (*Strategy, error) {
	var response struct {
		Strategy
		// Type is a name or a number, depending on the server.
		Type any `json:"strategyType"`
	}
	if err := json.Unmarshal(data, &response); err != nil {
		return nil, fmt.Errorf("the answer is not a strategy in JSON (%w)", err)
	}
	return response.settle(response.Type == "RATE_LIMITING" || response.Type == 1.0)
}

// parseProto reads a jaeger.api_v2.SamplingStrategyResponse.
func parseProto(data []byte) (*Strategy, error) {
	var (
		s           Strategy
		r           reader
		rateLimited bool
	)
	r.fields(data, func(f field) {
		switch f.number {
		case 1:
			rateLimited = f.scalar == 1
		case 2:
			s.Probabilistic = &Probabilistic{math.Float64frombits(r.first(f.bytes))}
		case 3:
			s.RateLimiting = &RateLimiting{float64(int32(r.first(f.bytes)))}
		case 4:
			s.PerOperation = r.perOperation(f.bytes)
		}
	})
	if r.err != nil {
		return nil, fmt.Errorf("the answer is not a strategy in protobuf (%w)", r.err)
	}
	return s.settle(rateLimited)
}

// settle keeps one of the fields, and checks it. A per-operation strategy comes with another, for clients
// that do not know its kind.
func (s Strategy) settle(rateLimited bool) (*Strategy, error) {
	var ratios, rates []float64
	switch {
	case s.PerOperation != nil:
		s = Strategy{PerOperation: s.PerOperation}
		ratios, rates = []float64{s.PerOperation.DefaultRatio}, []float64{s.PerOperation.LowerBound, s.PerOperation.UpperBound}
		for _, operation := range s.PerOperation.Operations {
			ratios = append(ratios, operation.Probabilistic.Ratio)
		}
	case s.RateLimiting != nil && (rateLimited || s.Probabilistic == nil):
		s, rates = Strategy{RateLimiting: s.RateLimiting}, []float64{s.RateLimiting.PerSecond}
	case s.Probabilistic != nil:
		s, ratios = Strategy{Probabilistic: s.Probabilistic}, []float64{s.Probabilistic.Ratio}
	default:
		return nil, errors.New("the answer holds no strategy")
	}
	for _, ratio := range ratios {
		if !(ratio >= 0 && ratio <= 1) {
			return nil, fmt.Errorf("the strategy has a probability of %g", ratio)
		}
	}
	for _, rate := range rates {
		if !(rate >= 0 && rate <= math.MaxInt32) {
			return nil, fmt.Errorf("the strategy has a rate of %g", rate)
		}
	}
	return &s, nil
}

// field is one of a protobuf message. Its wire type says whether scalar or bytes is set.
type field struct {
	number protowire.Number
	scalar uint64
	bytes  []byte
}

// reader keeps the first error of a message and those inside it.
type reader struct{ err error }

func (r *reader) fields(data []byte, each func(field)) {
	for len(data) > 0 && r.err == nil {
		number, kind, size := protowire.ConsumeField(data)
		if size < 0 {
			r.err = protowire.ParseError(size)
			return
		}
		_, _, tagSize := protowire.ConsumeTag(data)
		f := field{number: number}
		switch value := data[tagSize:size]; kind {
		case protowire.VarintType:
			f.scalar, _ = protowire.ConsumeVarint(value)
		case protowire.Fixed64Type:
			f.scalar, _ = protowire.ConsumeFixed64(value)
		case protowire.BytesType:
			f.bytes, _ = protowire.ConsumeBytes(value)
		}
		each(f)
		data = data[size:]
	}
}

// first returns the scalar in field 1.
func (r *reader) first(data []byte) (scalar uint64) {
	r.fields(data, func(f field) {
		if f.number == 1 {
			scalar = f.scalar
		}
	})
	return scalar
}

func (r *reader) perOperation(data []byte) *PerOperation {
	var p PerOperation
	r.fields(data, func(f field) {
		switch f.number {
		case 1:
			p.DefaultRatio = math.Float64frombits(f.scalar)
		case 2:
			p.LowerBound = math.Float64frombits(f.scalar)
		case 3:
			p.Operations = append(p.Operations, r.operation(f.bytes))
		case 4:
			p.UpperBound = math.Float64frombits(f.scalar)
		}
	})
	return &p
}

func (r *reader) operation(data []byte) (o Operation) {
	r.fields(data, func(f field) {
		switch f.number {
		case 1:
			o.Name = string(f.bytes)
		case 2:
			o.Probabilistic.Ratio = math.Float64frombits(r.first(f.bytes))
		}
	})
	return o
}
